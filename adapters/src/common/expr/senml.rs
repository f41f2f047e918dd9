//! SenML (RFC 8428), resolved as in section 4.6: each record has its full name, its unit, its value and its time.

use std::{collections::HashMap, sync::Arc};

use minijinja::{
    Value,
    value::{Enumerator, Object, ObjectRepr, ValueKind},
};

use super::as_number;

/// In the order of their CBOR numbers, from -6.
const LABELS: [&str; 15] = ["bs", "bv", "bu", "bt", "bn", "bver", "n", "u", "v", "vs", "vb", "s", "t", "ut", "vd"];
const VALUES: [&str; 5] = ["v", "vs", "vb", "vd", "s"];
/// Times below this are relative to now (section 4.5.3).
const RELATIVE_BELOW: f64 = (1 << 28) as f64;
/// A base name is copied into every record.
const MAX_NAME: usize = 256;

/// A list of records that also gives each name's latest value, as in `payload.temperature`.
#[derive(Debug)]
struct Pack {
    records: Vec<Value>,
    latest: HashMap<String, (f64, Value)>,
}

impl Object for Pack {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Seq
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        match key.as_str() {
            Some(name) => self.latest.get(name).map(|(_, value)| value.clone()),
            None => self.records.get(key.as_usize()?).cloned(),
        }
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Seq(self.records.len())
    }
}

/// `None` unless it is a pack. `received` is in milliseconds since 1970.
pub fn resolve(value: &Value, received: i64) -> Option<Value> {
    if value.kind() != ValueKind::Seq {
        return None;
    }
    let (mut base, mut pack) = (HashMap::new(), Pack { records: Vec::new(), latest: HashMap::new() });
    for record in value.try_iter().ok()? {
        let mut fields = fields(&record)?;
        base.extend(fields.extract_if(|label, _| label.starts_with('b')));
        let text = |label: &str, from: &HashMap<&str, Value>| match from.get(label) {
            Some(value) => value.as_str().filter(|name| name.len() <= MAX_NAME).map(String::from),
            None => Some(String::new()),
        };
        let (short, prefix) = (text("n", &fields)?, text("bn", &base)?);
        let name = prefix + &short;
        for (label, offset) in [("v", "bv"), ("s", "bs")] {
            if let Some((own, offset)) = fields.get(label).and_then(as_number).zip(base.get(offset).and_then(as_number))
            {
                fields.insert(label, (own + offset).into());
            }
        }
        let makers = record.as_object()?.try_iter_pairs()?.filter(|(key, _)| label(key).is_none());
        let makers: Vec<(Value, Value)> = makers.collect();
        let Some(value) = VALUES.iter().find_map(|label| fields.get(label)).cloned() else {
            // With other members and no value, it is more likely an item of some other list.
            if makers.is_empty() || !base.is_empty() { continue } else { return None }
        };
        if name.is_empty() {
            return None;
        }
        let time: f64 = [base.get("bt"), fields.get("t")].into_iter().flatten().filter_map(as_number).sum();
        let time = if time < RELATIVE_BELOW { time + received as f64 / 1000.0 } else { time };
        fields.extend([("n", name.as_str().into()), ("t", time.into())]);
        if let Some(unit) = base.get("bu") {
            fields.entry("u").or_insert_with(|| unit.clone());
        }
        for name in [short, name] {
            if pack.latest.get(&name).is_none_or(|(known, _)| *known <= time) {
                pack.latest.insert(name, (time, value.clone()));
            }
        }
        pack.records.push(fields.into_iter().map(|(label, value)| (Value::from(label), value)).chain(makers).collect());
    }
    (!pack.records.is_empty()).then(|| Value::from_object(pack))
}

fn label(key: &Value) -> Option<&'static str> {
    match key.as_str() {
        Some(name) => LABELS.into_iter().find(|label| *label == name),
        None => LABELS.get(usize::try_from(key.as_i64()?.checked_add(6)?).ok()?).copied(),
    }
}

/// A record's standard fields by their JSON labels. `None` if it has a field that ends in `_`, which a reader must
/// understand (section 4.4).
fn fields(record: &Value) -> Option<HashMap<&'static str, Value>> {
    let pairs = || record.as_object().filter(|_| record.kind() == ValueKind::Map)?.try_iter_pairs();
    let is_mandatory = pairs()?.any(|(key, _)| key.as_str().is_some_and(|name| name.ends_with('_')));
    Some(pairs().filter(|_| !is_mandatory)?.filter_map(|(key, value)| Some((label(&key)?, value))).collect())
}
