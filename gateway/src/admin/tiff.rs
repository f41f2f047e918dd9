//! Turns a TIFF into a PNG.

use std::io::Cursor;

use anyhow::{Context, bail, ensure};
use tiff::{
    ColorType,
    decoder::{ChunkType, Decoder, DecodingResult, Limits},
    tags::Tag,
};

use super::fax::{self, Coding};

/// Limits on decoding, since a tiny file can declare or decompress to any size.
const MAX_PIXELS: u64 = 4 << 20;
const MAX_DECODED_BYTES: usize = 16 << 20;
/// Values of the tag PhotometricInterpretation.
const WHITE_IS_ZERO: u16 = 0;
const BLACK_IS_ZERO: u16 = 1;
const PALETTE: u16 = 3;
const T4_OPTIONS: u16 = 292;

type Tiff<'a> = Decoder<Cursor<&'a [u8]>>;

fn open(bytes: &[u8]) -> anyhow::Result<Tiff<'_>> {
    let mut limits = Limits::default();
    (limits.decoding_buffer_size, limits.intermediate_buffer_size) = (MAX_DECODED_BYTES, MAX_DECODED_BYTES);
    Ok(Decoder::new(Cursor::new(bytes))?.with_limits(limits))
}

pub fn to_png(bytes: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut decoder = open(bytes)?;
    let (width, height) = decoder.dimensions()?;
    ensure!(u64::from(width) * u64::from(height) <= MAX_PIXELS, "{width} × {height} pixels are too many");
    let (relabelled, mut palette) = (relabel_palette_as_grey(bytes), None);
    if let Some(grey) = &relabelled {
        palette = Some(decoder.get_tag_u16_vec(Tag::ColorMap)?);
        decoder = open(grey)?;
    }
    let (color, bits) = match (decoder.colortype()?, &palette) {
        (ColorType::Gray(bits @ ..=8), Some(_)) => (png::ColorType::Indexed, bits),
        (_, Some(_)) => bail!("its palette has transparency or more than 256 colours"),
        (ColorType::Gray(bits), _) => (png::ColorType::Grayscale, bits),
        (ColorType::GrayA(bits), _) => (png::ColorType::GrayscaleAlpha, bits),
        (ColorType::RGB(bits), _) => (png::ColorType::Rgb, bits),
        (ColorType::RGBA(bits), _) => (png::ColorType::Rgba, bits),
        _ => bail!("it is not grey, RGB or a palette image"),
    };
    let samples = match fax_coding(&mut decoder)? {
        Some(coding) if bits == 1 => fax_samples(&mut decoder, bytes, coding)?,
        _ => match decoder.read_image()? {
            DecodingResult::U8(samples) => samples,
            DecodingResult::U16(samples) => stretched(&samples),
            DecodingResult::I16(samples) => stretched(&samples),
            DecodingResult::F32(samples) => stretched(&samples),
            _ => bail!("its kind of {bits}-bit samples is not supported"),
        },
    };
    let mut out = Vec::new();
    let mut encoder = png::Encoder::new(&mut out, width, height);
    encoder.set_color(color);
    encoder.set_depth(png::BitDepth::from_u8(bits.min(8)).unwrap_or(png::BitDepth::Eight));
    encoder.set_compression(png::Compression::Fast);
    if let Some(map) = palette {
        encoder.set_palette(png_palette(&map, bits)?);
    }
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&samples)?;
    writer.finish()?;
    Ok(out)
}

/// A copy of a palette image that calls itself grey, or `None` for any other image. The decoder refuses palette images,
/// and reads the copy's indices as levels of grey.
fn relabel_palette_as_grey(bytes: &[u8]) -> Option<Vec<u8>> {
    let is_little = bytes.starts_with(b"II");
    let short = if is_little { u16::to_le_bytes } else { u16::to_be_bytes };
    let long = if is_little { u32::from_le_bytes } else { u32::from_be_bytes };
    let directory = long(bytes.get(4..8)?.try_into().ok()?) as usize;
    let count = u16::from_ne_bytes(short(u16::from_ne_bytes(*bytes.get(directory..)?.first_chunk()?)));
    // After its count, the directory has entries of 12 bytes: a tag, a type, a count and the value.
    let mut entries = bytes.get(directory + 2..)?.chunks_exact(12).take(count.into());
    let tag = short(Tag::PhotometricInterpretation.to_u16());
    let place = entries.position(|entry| entry[..2] == tag && entry[8..10] == short(PALETTE))?;
    let mut copy = bytes.to_vec();
    copy[directory + 2 + 12 * place + 8..][..2].copy_from_slice(&short(BLACK_IS_ZERO));
    Some(copy)
}

/// TIFF lists all reds, then all greens, then all blues, in 16 bits. PNG lists each colour in turn, in 8.
fn png_palette(map: &[u16], bits: u8) -> anyhow::Result<Vec<u8>> {
    let colours = 1 << bits;
    ensure!(map.len() == 3 * colours, "its palette does not have {colours} colours");
    Ok((0..colours).flat_map(|at| [0, 1, 2].map(|part| (map[part * colours + at] >> 8) as u8)).collect())
}

/// The decoder reads no Group 3, and Group 4 in one bit order only. It is left with the images that are in tiles.
fn fax_coding(decoder: &mut Tiff<'_>) -> anyhow::Result<Option<Coding>> {
    let options: Option<u32> = decoder.find_tag_unsigned(Tag::from_u16_exhaustive(T4_OPTIONS))?;
    Ok(match decoder.find_tag_unsigned::<u16>(Tag::Compression)? {
        _ if decoder.get_chunk_type() == ChunkType::Tile => None,
        Some(2) => Some(Coding::Huffman),
        Some(3) if options.unwrap_or(0) & 1 == 0 => Some(Coding::Group3),
        Some(3) => Some(Coding::Group3TwoDimensional),
        Some(4) => Some(Coding::Group4),
        _ => None,
    })
}

/// One bit a pixel, in which 1 is white.
fn fax_samples(decoder: &mut Tiff<'_>, bytes: &[u8], coding: Coding) -> anyhow::Result<Vec<u8>> {
    let (width, height) = decoder.dimensions()?;
    let rows_per_strip = decoder.find_tag_unsigned(Tag::RowsPerStrip)?.unwrap_or(height);
    let is_reversed = decoder.find_tag_unsigned::<u16>(Tag::FillOrder)? == Some(2);
    let (offsets, lengths) =
        (decoder.get_tag_u32_vec(Tag::StripOffsets)?, decoder.get_tag_u32_vec(Tag::StripByteCounts)?);
    ensure!(lengths.iter().copied().map(u64::from).sum::<u64>() <= bytes.len() as u64, "it is cut short");
    let (mut samples, mut rows_left) = (Vec::new(), height);
    for (offset, length) in offsets.into_iter().zip(lengths) {
        let strip = bytes.get(offset as usize..).and_then(|rest| rest.get(..length as usize));
        let strip = strip.context("it is cut short")?.iter();
        let strip = strip.map(|byte| if is_reversed { byte.reverse_bits() } else { *byte });
        let rows = rows_left.min(rows_per_strip);
        fax::decode(strip, coding, width, rows, &mut samples).context("its fax coding is damaged")?;
        rows_left -= rows;
    }
    if decoder.find_tag_unsigned(Tag::PhotometricInterpretation)? == Some(WHITE_IS_ZERO) {
        samples.iter_mut().for_each(|byte| *byte = !*byte);
    }
    Ok(samples)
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
    fn fax_or_palette_image_with_any_byte_damaged_does_not_panic() {
        let images: [&[u8]; 2] = [
            include_bytes!("../../../tests/images/group3-2d.tif"),
            include_bytes!("../../../tests/images/palette-2.tif"),
        ];
        for image in images {
            let damaged = |at: usize| [&image[..at], &[image[at] ^ 0x55], &image[at + 1..]].concat();
            let refused = (0..image.len()).filter(|at| to_png(&damaged(*at)).is_err()).count();
            assert!(to_png(image).is_ok() && refused > 0);
        }
    }

    #[test]
    fn oversized_or_damaged_tiff_is_an_error() {
        let huge = tiff::<colortype::Gray8>(2100, 2100, &vec![0; 2100 * 2100]);
        assert_eq!(to_png(&huge).unwrap_err().to_string(), "2100 × 2100 pixels are too many");
        let small = tiff::<colortype::Gray8>(4, 4, &[7; 16]);
        assert!((0..small.len() - 4).all(|len| to_png(&small[..len]).is_err()));
    }
}
