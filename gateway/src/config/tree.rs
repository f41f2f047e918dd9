//! YAML as a tree in which every node knows its place, so that any later check can point at the text.

use std::collections::HashMap;

use granit_parser::{Event, Marker, Parser, ScalarStyle};

use super::{
    error::{Error, Place},
    variables,
};

const MAX_DEPTH: usize = 32;
/// Limits how far YAML aliases can expand a small file.
const MAX_NODES: usize = 1_000_000;

#[derive(Debug, Clone)]
pub struct Node {
    pub place: Place,
    pub value: Value,
    /// A quoted scalar is a string even if it looks like a number or a boolean. This matters only in payloads.
    pub is_quoted: bool,
}

/// Scalars stay strings until a setting asks for a type, so an all-digit key or a host called `no` is not converted.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Null,
    Text(String),

    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl Node {
    pub const EMPTY: Self = Self::new(Place::START, Value::Null);

    pub const fn new(place: Place, value: Value) -> Self {
        Self { place, value, is_quoted: false }
    }

    /// Parses one document, and puts in the values of `${VARIABLES}`.
    pub fn parse(text: &str, file: usize, lookup: variables::Lookup<'_>) -> Result<Self, Error> {
        let place_of = |marker: Marker| Place { file, line: marker.line(), column: marker.col() + 1 };
        let masked = variables::mask(text);
        let (mut open, mut anchors, mut nodes) =
            (Vec::<(Self, usize, Option<Self>)>::new(), HashMap::<usize, Self>::new(), 0);
        let mut root: Option<Self> = None;
        for event in Parser::new_from_str(&masked) {
            let (event, span) = event.map_err(|error| syntax_error(text, place_of(*error.marker()), &error.info()))?;
            let place = place_of(span.start);
            let (node, anchor) = match event {
                Event::Scalar { value, style, anchor_id, .. } => {
                    let null = matches!(style, ScalarStyle::Plain { .. })
                        && matches!(&*value, "" | "~" | "null" | "Null" | "NULL");
                    let expand = || variables::expand(&value, lookup).map_err(|message| Error::at(place, message));
                    let value = if null { Value::Null } else { Value::Text(expand()?) };
                    (
                        Self { is_quoted: !matches!(style, ScalarStyle::Plain { .. }), ..Self::new(place, value) },
                        anchor_id,
                    )
                }
                Event::Alias { anchor_id, .. } => {
                    let node = anchors
                        .get(&anchor_id)
                        .ok_or_else(|| Error::at(place, "this alias is inside its own anchor"))?;
                    nodes += node.size();
                    (node.clone(), 0)
                }
                Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                    let value = if matches!(event, Event::SequenceStart { .. }) {
                        Value::List(Vec::new())
                    } else {
                        Value::Map(Vec::new())
                    };
                    open.push((Self::new(place, value), anchor_id, None));
                    if open.len() > MAX_DEPTH {
                        return Err(Error::at(place, "this is nested too deeply"));
                    }
                    continue;
                }
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => match open.pop() {
                    Some((node, anchor, _)) => (node.merged()?, anchor),
                    None => continue,
                },
                _ => continue,
            };
            if nodes > MAX_NODES {
                return Err(Error::at(place, "the aliases in this file make it too large"));
            }
            if anchor != 0 {
                anchors.insert(anchor, node.clone());
            }
            match open.last_mut() {
                Some((Self { value: Value::List(items), .. }, ..)) => items.push(node),
                Some((Self { value: Value::Map(pairs), .. }, _, key)) => match key.take() {
                    Some(key) => pairs.push((key, node)),
                    None => *key = Some(node),
                },
                _ if node.value == Value::Null => {}
                _ if root.is_some() => {
                    return Err(Error::at(node.place, "a second YAML document starts here; remove the `---`"));
                }
                _ => root = Some(node),
            }
        }
        Ok(root.unwrap_or(Self::EMPTY))
    }

    /// Rejects duplicate keys, and applies YAML merge keys (`<<`).
    fn merged(self) -> Result<Self, Error> {
        let Value::Map(pairs) = self.value else { return Ok(self) };
        let (merges, mut pairs): (Vec<_>, Vec<_>) = pairs.into_iter().partition(|(key, _)| key.text() == Some("<<"));
        let mut lines = HashMap::new();
        for (key, _) in &pairs {
            let name = key.text().ok_or_else(|| {
                Error::at(key.place, "a key must be a word")
                    .help("if this is a template, put it in quotes, as in \"{{ topic }}\"")
            })?;
            if let Some(line) = lines.insert(name.to_owned(), key.place.line) {
                return Err(Error::at(key.place, format!("{name:?} is given twice"))
                    .help(format!("it is also on line {line}; join the two")));
            }
        }
        for (_, source) in merges {
            let inherited = source
                .pairs()?
                .iter()
                .filter(|(key, _)| key.text().is_some_and(|name| lines.insert(name.into(), 0).is_none()));
            pairs.extend(inherited.cloned());
        }
        Ok(Self::new(self.place, Value::Map(pairs)))
    }

    fn size(&self) -> usize {
        match &self.value {
            Value::Null => 1,
            Value::Text(text) => 1 + text.len() / 64,
            Value::List(items) => 1 + items.iter().map(Self::size).sum::<usize>(),
            Value::Map(pairs) => 1 + pairs.iter().map(|(key, value)| key.size() + value.size()).sum::<usize>(),
        }
    }

    pub fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    /// The pairs of a map. An empty section has none.
    pub fn pairs(&self) -> Result<&[(Self, Self)], Error> {
        match &self.value {
            Value::Map(pairs) => Ok(pairs),
            Value::Null => Ok(&[]),
            Value::Text(_) => {
                Err(Error::at(self.place, "expected `key: value` pairs here").help("a colon needs a space after it"))
            }
            Value::List(_) => {
                Err(Error::at(self.place, "expected `key: value` pairs here, and found a list")
                    .help("remove the dashes"))
            }
        }
    }

    /// A single value counts as a list of one.
    pub fn items(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            Value::Null => &[],
            Value::Text(_) | Value::Map(_) => std::slice::from_ref(self),
        }
    }

    /// The value under a key, or an empty one at this node's place.
    pub fn get(&self, key: &str) -> Self {
        self.entry(key).map_or(Self::new(self.place, Value::Null), |(_, value)| value.clone())
    }

    /// Whether a key is there, with a value.
    pub fn has(&self, key: &str) -> bool {
        self.entry(key).is_some_and(|(_, value)| value.value != Value::Null)
    }

    /// Converts to JSON. An unquoted number, `true` or `false` becomes that JSON type.
    pub fn json(&self) -> Result<serde_json::Value, Error> {
        match &self.value {
            Value::Null => Ok(serde_json::Value::Null),
            Value::Text(text) => {
                Ok(serde_json::from_str(text).ok().filter(|_| !self.is_quoted).unwrap_or_else(|| text.as_str().into()))
            }
            Value::List(items) => items.iter().map(Self::json).collect(),
            Value::Map(pairs) => pairs.iter().map(|(key, value)| Ok((key.word()?, value.json()?))).collect(),
        }
    }

    fn entry(&self, key: &str) -> Option<&(Self, Self)> {
        self.pairs().ok()?.iter().find(|(found, _)| found.text() == Some(key))
    }

    /// The place of the deepest existing key along a dotted path such as `tls.ca`.
    pub fn place_of(&self, path: &str) -> Place {
        let (key, rest) = path.split_once('.').unwrap_or((path, ""));
        match self.entry(key) {
            Some((_, value)) if value.entry(rest.split('.').next().unwrap_or_default()).is_some() => {
                value.place_of(rest)
            }
            Some((key, _)) => key.place,
            None => self.place,
        }
    }

    /// This map, plus the pairs of `other` whose keys this map lacks.
    pub fn inheriting(&self, other: &Self) -> Result<Self, Error> {
        let more = other.pairs()?.iter().filter(|(key, _)| key.text().is_some_and(|key| self.entry(key).is_none()));
        Ok(Self::new(self.place, Value::Map(self.pairs()?.iter().chain(more).cloned().collect())))
    }

    /// The pairs that have one of `keys`, and the others.
    pub fn split(&self, keys: &[&str]) -> Result<(Self, Self), Error> {
        let (chosen, rest) =
            self.pairs()?.iter().cloned().partition(|(key, _)| key.text().is_some_and(|key| keys.contains(&key)));
        Ok((Self::new(self.place, Value::Map(chosen)), Self::new(self.place, Value::Map(rest))))
    }
}

fn syntax_error(text: &str, place: Place, info: &str) -> Error {
    let line = text.lines().nth(place.line.saturating_sub(1)).unwrap_or_default();
    let help = if line.contains('\t') {
        "indent with spaces; YAML takes no tabs"
    } else if text.contains(['\u{a0}', '“', '”', '‘', '’', '–']) {
        "the file has typographic quotes, dashes or spaces, as word processors make them; type them anew"
    } else {
        "check the indentation, and put quotes around a value that holds any of  : # [ ] { } , \\"
    };
    Error::at(place, format!("this is not YAML: {info}")).help(help)
}
