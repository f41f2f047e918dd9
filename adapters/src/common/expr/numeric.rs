//! The filters that make numbers of operands. `rewrite` puts them into an expression.
//!
//! minijinja orders values of different kinds by kind, so `"error" > 55` and `null < 0` would both raise an alarm. Its
//! `*` repeats a string or list as often as a payload says, at no cost in fuel. And many devices put their numbers in
//! quotes, which it would join, and sort as text.

use minijinja::{
    Environment, Error, ErrorKind, State, Value, filters,
    value::{Rest, ValueKind},
};

use super::{as_number, lenient};

pub fn add_filters(environment: &mut Environment<'_>) {
    environment.add_filter("number", number);
    environment.add_filter("_operand", operand);
    environment.add_filter("_comparable", comparable);
    // minijinja's own `float` and `int` convert null to zero, and take no default.
    environment.add_filter("float", |value: Value, default: Rest<Value>| or_default(float(value), &default));
    environment.add_filter("int", |value: Value, default: Rest<Value>| {
        or_default(float(value).map(|number| number as i64), &default)
    });
    let over_lists = [
        ("max", Value::from_function(filters::max)),
        ("min", Value::from_function(filters::min)),
        ("sum", Value::from_function(filters::sum)),
        ("sort", Value::from_function(filters::sort)),
    ];
    for (name, filter) in over_lists {
        environment.add_filter(name, move |state: &State<'_, '_>, Rest(mut all): Rest<Value>| {
            if let Some(numbers) = all.first().and_then(all_numbers) {
                all[0] = numbers;
            }
            filter.call(state, &all)
        });
    }
}

/// Also accepts a string that contains a number.
fn number(value: Value) -> Result<Value, Error> {
    let read = match value.kind() {
        _ if as_number(&value).is_some() => Some(value.clone()),
        ValueKind::String | ValueKind::Number => lenient::number(&value.to_string()),
        _ => None,
    };
    read.ok_or_else(|| {
        Error::new(ErrorKind::InvalidOperation, format!("it needs a number, and has a value of kind {}", value.kind()))
    })
}

pub fn float(value: Value) -> Result<f64, Error> {
    let number = number(value)?;
    number.as_i64().map_or_else(|| f64::try_from(number), |whole| Ok(whole as f64))
}

/// The default may be given by name, as in `float(default=0)`.
fn or_default(result: Result<impl Into<Value>, Error>, arguments: &[Value]) -> Result<Value, Error> {
    result.map(Into::into).or_else(|error| match arguments.first() {
        Some(named) if named.is_kwargs() => named.get_attr("default"),
        default => default.cloned().ok_or(error),
    })
}

/// A number in quotes as that number, and anything else as it is. `topic` and `levels`, which are marked safe, stay text.
fn operand(value: Value) -> Value {
    value.as_str().filter(|_| !value.is_safe()).and_then(lenient::number).unwrap_or(value)
}

/// The same for comparing two variables: a level equals the same digits in a payload, and an id equals only itself.
fn comparable(value: Value) -> Value {
    let exact = |text: &str| text.parse::<u64>().ok().map(Value::from).or_else(|| lenient::number(text));
    value.as_str().filter(|text| !lenient::is_id(text)).and_then(exact).unwrap_or(value)
}

/// A list as numbers, if every item is one.
fn all_numbers(list: &Value) -> Option<Value> {
    let items = list.try_iter().ok().filter(|_| matches!(list.kind(), ValueKind::Seq | ValueKind::Iterable))?;
    let numbers: Option<Vec<Value>> = items.map(|item| Some(operand(item)).filter(Value::is_number)).collect();
    numbers.map(Value::from)
}
