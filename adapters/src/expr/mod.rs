//! Expressions and templates over a message, on minijinja, each with a bound on its work.
//!
//! `scope` has the variables, and `decode` reads a payload for them, with `lenient` and `senml` beside it.

mod decode;
mod lenient;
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
        let compiled = EXPRESSIONS.compile_expression_owned(order_only_numbers(text, true));
        let expression = compiled.map_err(|error| error.detail().unwrap_or("this is not an expression").to_owned())?;
        check_names(expression.undeclared_variables(false))?;
        Ok(Self(expression))
    }

    /// A value that is missing is an error.
    pub fn eval(&self, scope: &Scope) -> Result<Value, String> {
        match self.0.eval(scope.value()) {
            Ok(value) if value.is_undefined() => Err(scope.missing()),
            result => result.map_err(|error| explain(&error, scope)),
        }
    }

    pub fn number(&self, scope: &Scope) -> Result<f64, String> {
        let value = self.eval(scope)?;
        as_number(&value).ok_or_else(|| format!("it gives {}, and a number is needed", value.kind()))
    }
}

pub fn as_number(value: &Value) -> Option<f64> {
    f64::try_from(value.clone()).ok().filter(|number| value.is_number() && number.is_finite())
}

fn environment() -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    environment.set_fuel(Some(FUEL));
    environment
}

fn check_names(used: HashSet<String>) -> Result<(), String> {
    let is_known =
        |name: &&String| scope::VARIABLES.contains(&name.as_str()) || ["range", "dict"].contains(&name.as_str());
    match used.iter().find(|name| !is_known(name)) {
        Some(name) => Err(format!("{name:?} is none of {}", scope::VARIABLES.join(", "))),
        None => Ok(()),
    }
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

/// The engine orders values of different kinds by kind, so `"error" > 55` and `null < 0` would both raise an
/// alarm. Adding zero to each side makes that an error. A comparison with a written string is left alone.
fn order_only_numbers(source: &str, mut in_code: bool) -> String {
    let (is_template, mut quote, mut out, mut rest) = (!in_code, None, String::new(), source);
    let is_quote = |letter: char| matches!(letter, '"' | '\'');
    while let Some(letter) = rest.chars().next() {
        let mut len = letter.len_utf8();
        match quote {
            Some(_) if letter == '\\' => len += rest[1..].chars().next().map_or(0, char::len_utf8),
            Some(open) => quote = Some(open).filter(|_| letter != open),
            None if !in_code => in_code = rest.starts_with("{{") || rest.starts_with("{%"),
            None if is_template && (rest.starts_with("}}") || rest.starts_with("%}")) => in_code = false,
            None if is_quote(letter) => quote = Some(letter),
            None if matches!(letter, '<' | '>') => {
                len += usize::from(rest[1..].starts_with('='));
                if !out.trim_end().ends_with(is_quote) && !rest[len..].trim_start().starts_with(is_quote) {
                    out += &format!("+0 {} 0+", &rest[..len]);
                    rest = &rest[len..];
                    continue;
                }
            }
            None => {}
        }
        out += &rest[..len];
        rest = &rest[len..];
    }
    out
}
