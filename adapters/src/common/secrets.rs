//! The secrets that uplinks send. A far end may repeat one in its refusal, which we log and show.

use parking_lot::RwLock;

/// A shorter secret would match inside ordinary words, and masking it there would reveal it.
const MIN_LEN: usize = 6;
/// Each reload may bring new ones. Past this, the oldest are forgotten.
const MAX_KNOWN: usize = 4096;

/// Process-wide, like the log.
static KNOWN: RwLock<Vec<String>> = RwLock::new(Vec::new());

pub fn remember(secret: &str) {
    if secret.len() >= MIN_LEN {
        let mut known = KNOWN.write();
        known.retain(|other| other != secret);
        known.insert(0, secret.into());
        known.truncate(MAX_KNOWN);
    }
}

/// Whether a part of a URL's path looks like a token, as in a webhook's `/api/v1/TOKEN/telemetry`.
pub fn is_token(segment: &str) -> bool {
    segment.len() >= 16 && segment.split(|letter: char| !letter.is_ascii_alphanumeric()).any(|run| run.len() >= 12)
}

/// Remembers a URL's password, a user name that has none, the tokens in its path, and the values in its query,
/// written or decoded.
pub fn remember_url(url: &url::Url) {
    let values = url.query().unwrap_or_default().split('&').filter_map(|pair| pair.splitn(2, '=').last());
    let tokens =
        url.path().split('/').filter(|segment| !super::settings::is_path_scheme(url.scheme()) && is_token(segment));
    for written in values.chain(tokens).chain([url.password().unwrap_or(url.username())]) {
        remember(written);
        remember(&percent_encoding::percent_decode_str(written).decode_utf8_lossy());
    }
}

pub fn hide(text: &str) -> String {
    let known = KNOWN.read();
    let mut found: Vec<&String> = known.iter().filter(|secret| text.contains(*secret)).collect();
    // Longest first, since one secret may contain another.
    found.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    found.into_iter().fold(text.into(), |text, secret| text.replace(secret, "***"))
}

/// A peer's words, cut short, on one line, and without our secrets.
pub fn quote(said: &[u8]) -> String {
    let words = hide(&String::from_utf8_lossy(&said[..said.len().min(8000)]));
    words.trim().chars().take(200).map(|letter| if letter.is_control() { ' ' } else { letter }).collect()
}
