//! A request's body: bounded in size, time and memory, and inflated if it is compressed.

use std::{io::Read, time::Duration};

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Body as _;

use super::failure::Failure;
use crate::{
    api::{Client, Refused},
    common::budget::Share,
};

/// How long a body may stall.
const PATIENCE: Duration = Duration::from_secs(30);
/// A body up to this size is not counted against the memory that large ones share.
const SMALL: usize = 16 << 10;
const CHUNK: u64 = 256 << 10;

enum Problem {
    TooLarge,
    NoRoom,
    Other(StatusCode, &'static str),
}

/// The returned `Share` counts the body against the gateway's memory budget until it is dropped.
pub async fn read(body: Body, headers: &HeaderMap, limit: usize, client: &Client) -> Result<(Bytes, Share), Failure> {
    let read = async {
        let encoding = headers.get(header::CONTENT_ENCODING).map(|name| name.as_bytes().to_ascii_lowercase());
        let (bytes, share) = collect(body, limit, client.ingress.broker().partial_packets.empty_share()).await?;
        match encoding.filter(|name| name != b"identity") {
            Some(name) => tokio::task::spawn_blocking(move || inflate(&name, &bytes, limit, share))
                .await
                .unwrap_or(Err(Problem::NoRoom)),
            None => Ok((bytes, share)),
        }
    };
    read.await.map(|(bytes, share)| (bytes.into(), share)).map_err(|problem| match problem {
        Problem::TooLarge => {
            client.refuse(Refused::TooLarge, "");
            Refused::TooLarge.into()
        }
        Problem::NoRoom => {
            Failure::new(StatusCode::SERVICE_UNAVAILABLE, "too many large bodies are half received; try again")
        }
        Problem::Other(status, text) => Failure::new(status, text),
    })
}

async fn collect(mut body: Body, limit: usize, mut share: Share) -> Result<(Vec<u8>, Share), Problem> {
    if body.size_hint().lower() > limit as u64 {
        return Err(Problem::TooLarge);
    }
    let mut bytes = Vec::new();
    // Not 400, which would tell a sender that its message is at fault.
    let broken = || Problem::Other(StatusCode::REQUEST_TIMEOUT, "the body did not arrive whole");
    while let Some(frame) = tokio::time::timeout(PATIENCE, body.frame()).await.map_err(|_| broken())? {
        bytes.extend_from_slice(&frame.map_err(|_| broken())?.into_data().unwrap_or_default());
        account(bytes.len(), limit, &mut share)?;
    }
    Ok((bytes, share))
}

fn inflate(encoding: &[u8], packed: &[u8], limit: usize, mut share: Share) -> Result<(Vec<u8>, Share), Problem> {
    let damaged = |_| Problem::Other(StatusCode::BAD_REQUEST, "the body is not compressed as Content-Encoding says");
    let mut reader: Box<dyn Read> = match encoding {
        b"gzip" | b"x-gzip" => Box::new(flate2::read::MultiGzDecoder::new(packed)),
        b"deflate" => Box::new(flate2::read::ZlibDecoder::new(packed)),
        b"zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(packed).map_err(damaged)?;
            // The 8 MiB that RFC 9659 allows in HTTP.
            decoder.window_log_max(23).map_err(damaged)?;
            Box::new(decoder)
        }
        _ => {
            return Err(Problem::Other(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "Content-Encoding must be gzip, deflate or zstd",
            ));
        }
    };
    let mut bytes = Vec::new();
    while reader.by_ref().take(CHUNK).read_to_end(&mut bytes).map_err(damaged)? > 0 {
        account(bytes.len(), limit, &mut share)?;
    }
    Ok((bytes, share))
}

fn account(len: usize, limit: usize, share: &mut Share) -> Result<(), Problem> {
    if len > limit {
        return Err(Problem::TooLarge);
    }
    if share.resize(share.size().max(len.saturating_sub(SMALL))) { Ok(()) } else { Err(Problem::NoRoom) }
}
