//! Bounds the memory that filters allocate. Fuel counts only instructions, and one filter can build a value as large as
//! its argument says. The argument may come from a payload, so such filters first charge a per-evaluation budget.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use minijinja::{
    Environment, Error, ErrorKind, State, Value, filters,
    value::{Object, Rest},
};

const ROOM: usize = 8 << 20;
/// The largest width or precision in a format.
const MAX_WIDTH: usize = 1000;
/// What a place in a list costs.
const ITEM_BYTES: usize = 32;

/// About how many bytes a filter adds to its value, with these arguments.
type Estimate = fn(&Value, &[Value]) -> usize;

#[derive(Debug, Default)]
struct Taken(AtomicUsize);

impl Object for Taken {}

pub fn add_filters(environment: &mut Environment<'_>) {
    let growing: [(&str, Value, Estimate); 7] = [
        ("batch", Value::from_function(filters::batch), places),
        ("slice", Value::from_function(filters::slice), places),
        ("indent", Value::from_function(filters::indent), margins),
        ("tojson", Value::from_function(filters::tojson), json_margins),
        ("replace", Value::from_function(filters::replace), replacements),
        ("join", Value::from_function(filters::join), joints),
        ("format", Value::from_function(filters::format), fields),
    ];
    for (name, filter, estimate) in growing {
        environment.add_filter(name, move |state: &State<'_, '_>, all: Rest<Value>| {
            take(state, all.split_first().map_or(0, |(value, arguments)| estimate(value, arguments)))?;
            filter.call(state, &all)
        });
    }
}

/// Fails once the evaluation has used up its room.
pub fn take(state: &State<'_, '_>, bytes: usize) -> Result<(), Error> {
    let (taken, bytes) = (state.get_or_set_temp_object("taken", Taken::default), bytes.min(ROOM + 1));
    if taken.0.fetch_add(bytes, Relaxed) + bytes > ROOM {
        return Err(Error::new(ErrorKind::InvalidOperation, "it would make too large a value"));
    }
    Ok(())
}

/// The largest number among the arguments, named ones too.
fn largest(arguments: &[Value]) -> usize {
    let number = |argument: &Value| {
        let named = |name| argument.get_attr(name).ok().filter(|_| argument.is_kwargs())?.as_usize();
        argument.as_usize().max(named("width")).max(named("indent"))
    };
    arguments.iter().filter_map(number).max().unwrap_or(0)
}

fn text(value: Option<&Value>) -> String {
    value.map(Value::to_string).unwrap_or_default()
}

fn places(_: &Value, arguments: &[Value]) -> usize {
    arguments.first().and_then(Value::as_usize).unwrap_or(0).saturating_mul(ITEM_BYTES)
}

fn margins(value: &Value, arguments: &[Value]) -> usize {
    largest(arguments).saturating_mul(value.to_string().split('\n').count())
}

/// Uses the character count as an upper bound on the line count.
fn json_margins(value: &Value, arguments: &[Value]) -> usize {
    match largest(arguments) {
        0 => 0,
        width => width.saturating_mul(value.to_string().len()),
    }
}

fn replacements(value: &Value, arguments: &[Value]) -> usize {
    value.to_string().matches(&text(arguments.first())).count().saturating_mul(text(arguments.get(1)).len())
}

fn joints(value: &Value, arguments: &[Value]) -> usize {
    value.try_iter().map_or(0, Iterator::count).saturating_mul(text(arguments.first()).len())
}

/// A field is `%5.2f` or `%(name)5.2f`. Named ones can repeat an argument.
fn fields(value: &Value, arguments: &[Value]) -> usize {
    let format = value.to_string().replace("%%", "");
    let is_too_wide = |field: &str| {
        let head = field.split(|letter: char| !letter.is_ascii_digit() && !"#-+ .".contains(letter)).next();
        let mut numbers = head.unwrap_or("").split(|letter: char| !letter.is_ascii_digit()).filter(|n| !n.is_empty());
        numbers.any(|number| !number.parse().is_ok_and(|number: usize| number <= MAX_WIDTH))
    };
    if format.split('%').skip(1).flat_map(after_names).any(is_too_wide) {
        return usize::MAX;
    }
    let longest = arguments.iter().map(|argument| argument.to_string().len()).max().unwrap_or(0);
    format.matches('%').count().saturating_mul(longest.saturating_add(MAX_WIDTH))
}

/// Where a field's width may start: behind its `%`, or behind its name.
fn after_names(field: &str) -> impl Iterator<Item = &str> {
    std::iter::once(field).chain(field.split_once(')').map(|(_, rest)| rest))
}
