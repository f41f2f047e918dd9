//! Who may use the admin API.
//!
//! Without a token the address is on loopback, so the only untrusted client that can reach it is a web page in the
//! operator's browser. With a token, the token authenticates each request. It is never a cookie, so browsers do not
//! send it automatically.

use std::net::IpAddr;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};

use crate::config::Token;

/// Without a token, a request that changes something must have this header, which no web page can add across origins.
pub const INTENT: &str = "waystation-admin";

/// The Content Security Policy: no external resources, no text turned into markup, and no framing by other pages.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src 'self' blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'";

fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Any site can point its own DNS name at loopback (DNS rebinding), so resolving to loopback is not enough.
fn is_local(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost") || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

pub async fn admit(State(token): State<Option<Token>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let host = text(headers, header::HOST);
    let foreign_origin = text(headers, header::ORIGIN)
        .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, at)| Some(at) != host));
    // An image or a script that another page asks for comes with no Origin.
    let foreign_site = text(headers, "sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"));
    let bearer = text(headers, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    let shown = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, shown)| shown.trim());
    let forbidden = |cause: &'static str| (StatusCode::FORBIDDEN, cause).into_response();
    let unknown =
        |cause: &'static str| (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], cause).into_response();
    match (&token, shown) {
        _ if foreign_origin || foreign_site => forbidden("another web site may not use this gateway\n"),
        (Some(_), None) => unknown("this gateway asks for its admin.token\n"),
        (Some(token), Some(shown)) if !token.is(shown) => unknown("that is not this gateway's admin.token\n"),
        (None, _) if !host.is_none_or(is_local) => {
            forbidden("without admin.token, this gateway answers only to localhost or to its IP address\n")
        }
        (None, _) if !matches!(*request.method(), Method::GET | Method::HEAD) && !headers.contains_key(INTENT) => {
            forbidden("a POST needs the header waystation-admin: 1\n")
        }
        _ => next.run(request).await,
    }
}

pub async fn harden(mut response: Response) -> Response {
    let fixed = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(fixed.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
