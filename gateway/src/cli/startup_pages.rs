//! Unmaps the pages of the program that were needed only to start. The kernel maps code in blocks of 64 KiB or more, so
//! reading the configuration leaves much of the binary resident. The pages stay in the page cache, where they are the first
//! to be reclaimed, and those still in use are mapped again without reading the disk.

use std::ops::Range;

use rustix::mm::{Advice, madvise};

#[allow(unsafe_code, reason = "only madvise unmaps pages")]
pub fn release() {
    let Ok(smaps) = std::fs::read_to_string("/proc/self/smaps") else { return };
    for pages in clean_mappings(&smaps) {
        // SAFETY: the mapping is of a file, read-only, and has no page that differs from the file, so its contents stay as
        // they are. Nothing is unloaded meanwhile.
        let _ = unsafe { madvise(std::ptr::without_provenance_mut(pages.start), pages.len(), Advice::LinuxDontNeed) };
    }
}

/// The read-only mappings of files that have no changed pages. Relocated data is read-only too, but is changed.
fn clean_mappings(smaps: &str) -> Vec<Range<usize>> {
    let (mut clean, mut current) = (Vec::new(), None);
    for line in smaps.lines() {
        match line.split_whitespace().collect::<Vec<&str>>()[..] {
            // A page in swap is a changed one too. This line comes after the other.
            ["Anonymous:" | "Swap:", size, ..] if size != "0" => current = None,
            ["Swap:", ..] => clean.extend(current.take()),
            [name, ..] if name.ends_with(':') => {}
            [addresses, "r--p" | "r-xp", _, _, _, path, ..] if path.starts_with('/') => current = range_of(addresses),
            _ => current = None,
        }
    }
    clean
}

fn range_of(addresses: &str) -> Option<Range<usize>> {
    let (start, end) = addresses.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_unchanged_read_only_pages_of_files_are_chosen() {
        let mapping = |head: &str, changed: u32, swapped: u32| {
            format!("{head}\nRss: 8 kB\nAnonymous: {changed} kB\nSwap: {swapped} kB\nVmFlags: rd mr mw me\n")
        };
        let smaps = [
            mapping("1000-3000 r--p 0 fe:00 7 /usr/bin/waystation", 0, 0),
            mapping("3000-5000 r-xp 2000 fe:00 7 /usr/bin/waystation", 0, 0),
            mapping("5000-6000 r--p 4000 fe:00 7 /usr/bin/waystation", 4, 0),
            mapping("6000-7000 r--p 5000 fe:00 7 /usr/bin/waystation", 0, 4),
            mapping("7000-8000 rw-p 6000 fe:00 7 /usr/bin/waystation", 0, 0),
            mapping("8000-9000 r-xp 0 00:00 0 [vdso]", 0, 0),
            mapping("9000-a000 r--p 0 00:00 0", 0, 0),
        ];
        assert_eq!(super::clean_mappings(&smaps.concat()), [0x1000..0x3000, 0x3000..0x5000]);
    }
}
