//! The admin address's token.

use std::fmt;

const MIN_TOKEN: usize = 16;

#[derive(Clone, PartialEq, Eq)]
pub struct Token(String);

impl Token {
    pub fn new(text: &str) -> Result<Self, &'static str> {
        match text.trim() {
            text if text.len() < MIN_TOKEN => Err("the token has fewer than 16 characters"),
            text if !text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err("the token holds a space, or a character that is not ASCII")
            }
            text => Ok(Self(text.into())),
        }
    }

    /// Compares in constant time, wherever the two tokens differ.
    pub fn is(&self, shown: &str) -> bool {
        let difference = self.0.bytes().zip(shown.bytes()).fold(0, |sum, (a, b)| std::hint::black_box(sum | (a ^ b)));
        difference == 0 && self.0.len() == shown.len()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(…)")
    }
}
