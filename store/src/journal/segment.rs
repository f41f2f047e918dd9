//! Segment files: their names, and reading them past any damage.

use std::{
    fmt, io,
    ops::{ControlFlow, Range},
};

use rustix::io::Errno;

use super::record::{FRAME_LEN, MAX_BODY, Record};
use crate::{FORMAT, disk::File};

const MAGIC: &[u8; 6] = b"WSJRNL";
pub const HEADER_LEN: u64 = 8;
/// Reads start small, since many want a few records, and double up to the last.
const CHUNKS: Range<usize> = 8 << 10..128 << 10;
const SECTOR: usize = 4096;

pub fn header() -> Vec<u8> {
    [&MAGIC[..], &FORMAT.to_be_bytes()].concat()
}

pub fn format_of(header: [u8; HEADER_LEN as usize]) -> Option<u16> {
    header.starts_with(MAGIC).then(|| u16::from_be_bytes([header[6], header[7]]))
}

/// `FIRST-LAST-GENERATION-SALT.wsj`, in hex. Compaction merges the segments `first..=last` under a higher generation,
/// so after a crash the names alone tell which file replaces which.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentName {
    pub first: u32,
    pub last: u32,
    pub generation: u32,
    pub salt: u32,
}

impl SegmentName {
    pub fn new(first: u32, last: u32, generation: u32) -> Self {
        // No zero byte, so that a zeroed sector holds no marker.
        Self { first, last, generation, salt: fastrand::u32(..) | 0x8080_8080 }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let mut parts = name.strip_suffix(".wsj")?.split('-').map(|part| u32::from_str_radix(part, 16).ok());
        let mut next = || parts.next().flatten();
        let parsed = Self { first: next()?, last: next()?, generation: next()?, salt: next()? };
        (parsed.to_string() == name).then_some(parsed)
    }

    pub fn marker(&self) -> [u8; 4] {
        self.salt.to_be_bytes()
    }

    pub fn replaces(&self, other: &Self) -> bool {
        self.generation > other.generation && self.first <= other.first && other.last <= self.last
    }
}

impl fmt::Display for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:08x}-{:x}-{:08x}.wsj", self.first, self.last, self.generation, self.salt)
    }
}

/// Visits each good record in `bytes` with its extent, and returns the extents that hold none.
pub fn scan(
    file: &dyn File,
    name: SegmentName,
    bytes: Range<u64>,
    mut visit: impl FnMut(Range<u64>, Record<'_>) -> ControlFlow<()>,
) -> io::Result<Vec<Range<u64>>> {
    let mut window = Window { file, buffer: Vec::new(), start: bytes.start, end: bytes.end };
    let (marker, mut damage, mut at) = (name.marker(), Vec::<Range<u64>>::new(), bytes.start);
    while at < bytes.end {
        if let Some((len, record)) = window.record(at, marker)? {
            at += len;
            if visit(at - len..at, record).is_break() {
                break;
            }
            continue;
        }
        let next = window.find(at + 1, marker)?.unwrap_or(bytes.end);
        match damage.last_mut() {
            Some(last) if last.end == at => last.end = next,
            _ => damage.push(at..next),
        }
        at = next;
    }
    Ok(damage)
}

/// The part of a file that is in memory.
struct Window<'a> {
    file: &'a dyn File,
    buffer: Vec<u8>,
    start: u64,
    end: u64,
}

impl Window<'_> {
    /// Everything buffered from `at` on: at least `len` bytes, unless the file or the scan ends first.
    fn from(&mut self, at: u64, len: usize) -> io::Result<&[u8]> {
        let wanted_end = (at + len as u64).min(self.end);
        if at < self.start || wanted_end > self.start + self.buffer.len() as u64 {
            let chunk = (2 * self.buffer.len()).clamp(CHUNKS.start, CHUNKS.end);
            self.buffer.resize((len.max(chunk) as u64).min(self.end.saturating_sub(at)) as usize, 0);
            let read = read_around_bad_sectors(self.file, &mut self.buffer, at)?;
            self.buffer.truncate(read);
            self.start = at;
        }
        Ok(self.buffer.get((at - self.start) as usize..).unwrap_or_default())
    }

    fn record(&mut self, at: u64, marker: [u8; 4]) -> io::Result<Option<(u64, Record<'_>)>> {
        let Some(&[m0, m1, m2, m3, l0, l1, l2, l3, c0, c1, c2, c3]) = self.from(at, FRAME_LEN)?.first_chunk() else {
            return Ok(None);
        };
        let body_len = u32::from_le_bytes([l0, l1, l2, l3]) as usize;
        if [m0, m1, m2, m3] != marker || body_len > MAX_BODY {
            return Ok(None);
        }
        let len = FRAME_LEN + body_len;
        let body = self.from(at, len)?.get(FRAME_LEN..len);
        let body = body.filter(|body| crc32fast::hash(body) == u32::from_le_bytes([c0, c1, c2, c3]));
        Ok(body.and_then(|body| Record::decode(body).ok()).map(|record| (len as u64, record)))
    }

    fn find(&mut self, mut at: u64, marker: [u8; 4]) -> io::Result<Option<u64>> {
        loop {
            let bytes = self.from(at, FRAME_LEN)?;
            if bytes.len() < FRAME_LEN {
                return Ok(None);
            }
            match memchr::memmem::find(bytes, &marker) {
                Some(found) => return Ok(Some(at + found as u64)),
                None => at += (bytes.len() - marker.len() + 1) as u64,
            }
        }
    }
}

/// A worn card has sectors that can never be read again. They are read as zeros, which the checksums
/// turn into damage, so that one of them does not stop a queue for ever. If nothing in the file can be read the
/// fault is the device's and not the data's, and it stays an error.
fn read_around_bad_sectors(file: &dyn File, buffer: &mut [u8], at: u64) -> io::Result<usize> {
    let error = match file.read_at(buffer, at) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => error,
        result => return result,
    };
    let (mut filled, mut readable) = (0, false);
    while filled < buffer.len() {
        let offset = at + filled as u64;
        let len = (SECTOR - (offset % SECTOR as u64) as usize).min(buffer.len() - filled);
        let sector = &mut buffer[filled..filled + len];
        match (0..3).find_map(|_| file.read_at(sector, offset).ok()) {
            Some(read) if read < len => return Ok(filled + read),
            Some(_) => readable = true,
            None => sector.fill(0),
        }
        filled += len;
    }
    let elsewhere = [0, at + filled as u64 + SECTOR as u64, at.saturating_sub(SECTOR as u64)];
    readable |= elsewhere.into_iter().any(|offset| file.read_at(&mut [0], offset).is_ok_and(|read| read > 0));
    if readable { Ok(filled) } else { Err(error) }
}
