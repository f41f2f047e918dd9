//! Expressions and templates over a message, on minijinja, each with a bound on its work.
//!
//! `scope` has the variables, and `decode` reads a payload for them, with `lenient` and `senml` beside it. `rewrite`
//! puts the filters of `numeric` on operands, `methods` has Python's, and `growth` bounds what filters and templates make.

mod decode;
mod growth;
mod lenient;
mod methods;
mod numeric;
mod rewrite;
mod scope;
mod senml;
mod template;
#[cfg(test)]
mod tests;

use std::{collections::HashSet, sync::LazyLock};

pub use minijinja::Value;
use minijinja::{Environment, ErrorKind, UndefinedBehavior};

pub use self::{
    decode::decode,
    scope::{Scope, Sender},
    template::{Place, Template},
};

/// Instructions that one evaluation may take. `payload.celsius > 55` takes about ten.
const FUEL: u64 = 50_000;

static EXPRESSIONS: LazyLock<Environment<'static>> = LazyLock::new(environment);

pub struct Expression(minijinja::Expression<'static, 'static>);

impl Expression {
    pub fn new(text: &str) -> Result<Self, String> {
        Self::compile(text, check_names)
    }

    /// For an uplink, which has only what is stored.
    pub fn for_uplink(text: &str) -> Result<Self, String> {
        Self::compile(text, check_stored_names)
    }

    fn compile(text: &str, check: NameCheck) -> Result<Self, String> {
        let compiled = EXPRESSIONS.compile_expression_owned(rewrite::guard(text, true)?);
        let expression = compiled.map_err(|error| error.detail().unwrap_or("this is not an expression").to_owned())?;
        check(text, expression.undeclared_variables(false))?;
        Ok(Self(expression))
    }

    /// A value that is missing is an error.
    pub fn eval(&self, scope: &Scope) -> Result<Value, String> {
        match self.0.eval(scope.value()) {
            Ok(value) if value.is_undefined() => Err(scope.missing()),
            result => result.map_err(|error| explain(&error, scope)),
        }
    }

    /// Like [`Self::eval`], but a value that is missing or null is `None`.
    pub fn optional(&self, scope: &Scope) -> Result<Option<Value>, String> {
        match self.eval(scope) {
            Err(cause) if cause == scope::MISSING => Ok(None),
            result => result.map(|value| Some(value).filter(|value| !value.is_none())),
        }
    }

    pub fn number(&self, scope: &Scope) -> Result<f64, String> {
        numeric::float(self.eval(scope)?).map_err(|error| explain(&error, scope))
    }
}

pub fn as_number(value: &Value) -> Option<f64> {
    f64::try_from(value.clone()).ok().filter(|number| value.is_number() && number.is_finite())
}

fn environment() -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    environment.set_fuel(Some(FUEL));
    environment.set_unknown_method_callback(methods::call);
    numeric::add_filters(&mut environment);
    growth::add_filters(&mut environment);
    environment
}

/// Takes the source and the variables that it uses.
type NameCheck = fn(&str, HashSet<String>) -> Result<(), String>;

/// A stored message has an id, and no sender.
fn check_stored_names(source: &str, mut used: HashSet<String>) -> Result<(), String> {
    if let Some(name) = scope::SENDER_VARIABLES.iter().find(|name| used.contains(**name)) {
        return Err(format!("{name:?} is not stored with a message; let a route put it in a header"));
    }
    used.remove("id");
    check_names(source, used)
}

fn check_names(source: &str, used: HashSet<String>) -> Result<(), String> {
    let is_known =
        |name: &&String| scope::VARIABLES.contains(&name.as_str()) || ["range", "dict"].contains(&name.as_str());
    match used.iter().find(|name| !is_known(name)) {
        Some(name) => Err(match hyphenated_key(source, name) {
            Some(key) => format!("the hyphen in {key:?} is read as a minus; write ['{key}'] in place of .{key}"),
            None => format!("{name:?} is none of {}", scope::VARIABLES.join(", ")),
        }),
        None => Ok(()),
    }
}

/// In `payload.rail-temp`, the key that has `part` after a hyphen.
fn hyphenated_key<'a>(source: &'a str, part: &str) -> Option<&'a str> {
    let paths = source.split(|letter: char| !letter.is_alphanumeric() && !"_-.".contains(letter));
    paths.flat_map(|path| path.split('.').skip(1)).find(|key| key.split('-').skip(1).any(|word| word == part))
}

fn explain(error: &minijinja::Error, scope: &Scope) -> String {
    let detail = error.detail().unwrap_or_default();
    match error.kind() {
        ErrorKind::OutOfFuel => "it takes too much work".into(),
        ErrorKind::UndefinedError => scope.missing(),
        _ if detail.contains("undefined") => scope.missing(),
        _ => match detail.split_once("on unsupported types ") {
            Some((_, kinds)) => format!("it needs two numbers, and has {kinds}"),
            None if detail.is_empty() => error.kind().to_string(),
            None => detail.into(),
        },
    }
}
