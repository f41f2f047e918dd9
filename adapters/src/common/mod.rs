//! What every layer may use: topics, the envelope, expressions, settings' values, and bounds.

pub(crate) mod budget;
pub mod clock;
pub(crate) mod credit;
pub mod envelope;
pub mod expr;
pub(crate) mod frames;
pub mod secrets;
pub mod settings;
pub mod text;
pub mod throttle;
pub mod topic;

/// Bytes from the system's generator, fit for keys and ids.
///
/// # Panics
///
/// If the kernel gives no randomness, without which no id would be unique.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes)
        .expect("the kernel gives random bytes");
    bytes
}
