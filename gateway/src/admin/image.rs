//! A topic's latest image, in a form that browsers show. They do not show TIFF, so that becomes PNG.

use std::{io::Cursor, sync::Arc};

use anyhow::{bail, ensure};
use axum::{
    Extension,
    extract::Query,
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::Deserialize;
use tiff::{
    ColorType,
    decoder::{Decoder, DecodingResult, Limits},
};
use tokio::sync::Mutex;

use super::{Failure, Recorder};

const TIFF: &str = "image/tiff";
/// Limits on decoding, since a tiny file can declare or decompress to any size.
const MAX_PIXELS: u64 = 4 << 20;
const MAX_DECODED_BYTES: usize = 16 << 20;

/// Only one image is converted at a time, which bounds memory and leaves the other cores to the gateway.
static CONVERTING: Mutex<()> = Mutex::const_new(());

#[derive(Deserialize)]
pub struct Wanted {
    topic: String,
}

/// Detects the type from the first bytes, ignoring the declared type. SVG is excluded, since it can contain scripts.
pub fn media_type(payload: &[u8]) -> Option<&'static str> {
    match payload {
        [b'I', b'I', 42, 0, ..] | [b'M', b'M', 0, 42, ..] => Some(TIFF),
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        _ => None,
    }
}

pub async fn show(
    Extension(recorder): Extension<Arc<Recorder>>,
    Query(Wanted { topic }): Query<Wanted>,
) -> Result<impl IntoResponse, Failure> {
    let found = recorder.readings.lock().image(&topic);
    let (media_type, bytes) = found.ok_or((StatusCode::NOT_FOUND, "this topic's latest message is no image".into()))?;
    if media_type != TIFF {
        return Ok(([(header::CONTENT_TYPE, media_type)], bytes));
    }
    let turn = CONVERTING.lock().await;
    let converted = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        to_png(&bytes)
    });
    match converted.await.unwrap_or_else(|error| Err(error.into())) {
        Ok(png) => Ok(([(header::CONTENT_TYPE, "image/png")], png.into())),
        Err(error) => Err((StatusCode::UNPROCESSABLE_ENTITY, format!("this TIFF cannot be shown: {error}"))),
    }
}

fn to_png(tiff: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut limits = Limits::default();
    (limits.decoding_buffer_size, limits.intermediate_buffer_size) = (MAX_DECODED_BYTES, MAX_DECODED_BYTES);
    let mut decoder = Decoder::new(Cursor::new(tiff))?.with_limits(limits);
    let (width, height) = decoder.dimensions()?;
    ensure!(u64::from(width) * u64::from(height) <= MAX_PIXELS, "{width} × {height} pixels are too many");
    let (color, bits) = match decoder.colortype()? {
        ColorType::Gray(bits) => (png::ColorType::Grayscale, bits),
        ColorType::GrayA(bits) => (png::ColorType::GrayscaleAlpha, bits),
        ColorType::RGB(bits) => (png::ColorType::Rgb, bits),
        ColorType::RGBA(bits) => (png::ColorType::Rgba, bits),
        _ => bail!("it is neither grey nor RGB"),
    };
    let samples = match decoder.read_image()? {
        DecodingResult::U8(samples) => samples,
        DecodingResult::U16(samples) => stretched(&samples),
        DecodingResult::I16(samples) => stretched(&samples),
        DecodingResult::F32(samples) => stretched(&samples),
        _ => bail!("its kind of {bits}-bit samples is not supported"),
    };
    let mut out = Vec::new();
    let mut encoder = png::Encoder::new(&mut out, width, height);
    encoder.set_color(color);
    encoder.set_depth(png::BitDepth::from_u8(bits.min(8)).unwrap_or(png::BitDepth::Eight));
    encoder.set_compression(png::Compression::Fast);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&samples)?;
    writer.finish()?;
    Ok(out)
}

/// Scales the lowest to highest sample onto 8 bits, since a thermal camera uses only a small part of its range.
fn stretched<T: Copy + Into<f32>>(samples: &[T]) -> Vec<u8> {
    let values = || samples.iter().map(|sample| (*sample).into());
    let (low, high) = values().fold((f32::MAX, f32::MIN), |(low, high), value| (low.min(value), high.max(value)));
    values().map(|value| ((value - low) / (high - low) * 255.0).round() as u8).collect()
}

#[cfg(test)]
mod tests {
    use tiff::encoder::{Compression, TiffEncoder, colortype};

    use super::*;

    fn tiff<C: colortype::ColorType>(width: u32, height: u32, samples: &[C::Inner]) -> Vec<u8>
    where
        [C::Inner]: tiff::encoder::TiffValue,
    {
        let mut out = Cursor::new(Vec::new());
        let mut encoder = TiffEncoder::new(&mut out).unwrap().with_compression(Compression::Packbits);
        encoder.write_image::<C>(width, height, samples).unwrap();
        out.into_inner()
    }

    fn pixels(tiff: &[u8]) -> Vec<u8> {
        let mut reader = png::Decoder::new(Cursor::new(to_png(tiff).unwrap())).read_info().unwrap();
        let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
        reader.next_frame(&mut pixels).unwrap();
        pixels
    }

    #[test]
    fn colours_are_kept_and_a_thermal_image_is_stretched() {
        assert_eq!(pixels(&tiff::<colortype::RGB8>(2, 1, &[1, 2, 3, 4, 5, 6])), [1, 2, 3, 4, 5, 6]);
        assert_eq!(pixels(&tiff::<colortype::Gray16>(3, 1, &[29_000, 29_020, 29_100])), [0, 51, 255]);
    }

    #[test]
    fn oversized_or_damaged_tiff_is_an_error() {
        let huge = tiff::<colortype::Gray8>(2100, 2100, &vec![0; 2100 * 2100]);
        assert_eq!(to_png(&huge).unwrap_err().to_string(), "2100 × 2100 pixels are too many");
        let small = tiff::<colortype::Gray8>(4, 4, &[7; 16]);
        assert!((0..small.len() - 4).all(|len| to_png(&small[..len]).is_err()));
    }
}
