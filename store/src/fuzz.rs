//! The journal's reader as a function that must not panic, whatever a segment holds.

use crate::{
    Options, Store, WhenFull,
    disk::{Disk, SimDisk},
    journal::segment::{self, SegmentName},
};

/// Bodies of records, parted by `~~`.
pub const SEEDS: &[&[u8]] = &[
    b"\x01\x05\x05\x02ua\x01\x07\x00\x00\x00\x00\x00\x00\x00\x07\x01\x02\x00\x03\x01k\x01t\x21\x01\x01a\x01b21~~\
      \x02\x06\x08\x02da\x0e\x01\x09\x01r\x0c\x01\x01k\x01v\x03\x02ua\x01\x07\x01\x00\x00\x00\x00\x00\x00\x00\x07\x01\x02\x00\x03\x01k\x01t\x01x",
    // Ordinals that run backwards, in a segment that is rewritten.
    b"\x01\x05\x7fJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJJ~~\x00\x06\x06\x02da\x06)\t!\x01\x01a\x01b21~~\
      \x00\x06\x05\x02da\x02\x01",
    // The maximum ordinal, and the maximum timestamp.
    b"\x00\x05\x0e\x02ua\x01\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01~~\x00\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01\x00",
];

/// Each part is given a good checksum, and the whole follows without one. Then the store is opened, and drained.
pub fn journal(mut rest: &[u8]) {
    let (disk, name) = (SimDisk::default(), SegmentName { first: 1, last: 1, generation: 0, salt: 0x8080_8080 });
    let (mut bytes, whole) = (segment::header(), rest);
    while !rest.is_empty() {
        let (body, later) =
            memchr::memmem::find(rest, b"~~").map_or((rest, &[][..]), |at| (&rest[..at], &rest[at + 2..]));
        bytes.extend([name.marker(), (body.len() as u32).to_le_bytes(), crc32fast::hash(body).to_le_bytes()].concat());
        bytes.extend(body);
        rest = later;
    }
    bytes.extend(whole);
    disk.create(&name.to_string()).and_then(|file| file.write_at(&bytes, 0)).expect("the disk has no faults");
    let store = Store::by_hand(disk, Options::new(1 << 20, WhenFull::Refuse)).expect("a store always opens");
    for name in store.queues() {
        let queue = store.queue(name.kind(), name.owner());
        for _ in 0..=whole.len() {
            if queue.stats().ready > 0 {
                queue.try_lease(3, 100).expect("the disk has no faults").confirm();
            }
        }
        assert_eq!(queue.stats().held, 0, "{name} does not drain");
    }
    store.tend();
}
