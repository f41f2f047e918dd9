//! An expression in the file, with its errors located.

use waystation_adapters::common::expr::Expression;

use super::{error::Error, tree::Node};

pub fn expression(node: &Node) -> Result<Expression, Error> {
    let text = node.word()?.trim();
    let bare = text.strip_prefix("{{").and_then(|text| text.strip_suffix("}}")).unwrap_or(text);
    Expression::new(bare).map_err(|fault| Error::at(node.place, fault).help("write it like  payload.celsius > 55"))
}
