//! The Python methods that people write from habit.

use minijinja::{Error, ErrorKind, State, Value};

/// `cycle` and `changed` belong to a template's `loop`.
pub const NAMES: [&str; 20] = [
    "get",
    "keys",
    "values",
    "items",
    "startswith",
    "endswith",
    "lower",
    "upper",
    "strip",
    "lstrip",
    "rstrip",
    "split",
    "splitlines",
    "find",
    "count",
    "isdigit",
    "replace",
    "join",
    "cycle",
    "changed",
];

pub fn call(state: &State<'_, '_>, value: &Value, name: &str, arguments: &[Value]) -> Result<Value, Error> {
    match (name, arguments) {
        // As filters, since `growth` bounds what those make.
        ("replace", [old, new]) => state.apply_filter(name, &[value.clone(), old.clone(), new.clone()]),
        ("join", [items]) => state.apply_filter(name, &[items.clone(), value.clone()]),
        ("replace" | "join", _) => Err(ErrorKind::TooManyArguments.into()),
        _ => minijinja_contrib::pycompat::unknown_method_callback(state, value, name, arguments),
    }
}
