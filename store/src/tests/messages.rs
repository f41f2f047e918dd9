//! Copies of messages.

use super::*;

#[test]
fn packed_copies_equal_their_originals_and_let_go_of_the_buffer_they_came_in() {
    let read = bytes::Bytes::from(vec![7; 4096]);
    let headers = vec![("unit".into(), "°C".into())];
    let hints = Hints { content_type: Some("text/plain".into()), headers, ..Hints::default() };
    let first = Message::from(Fields { payload: read.slice(..20), hints, ..Fields::clone(&message(1, 0)) });
    let (empty, relayed) = (message(2, 0), message(3, 300).with_hops(2));

    let copies = Message::packed(&[&first, &empty, &relayed]);
    assert_eq!(copies[..], [first, empty, relayed]);
    assert_eq!(copies.iter().map(Message::hops).collect::<Vec<_>>(), [0, 0, 2]);
    assert!(read.is_unique());
    // One that is to be held for long still gets a buffer of its own.
    assert_ne!(copies[0].detached().payload.as_ptr(), copies[0].payload.as_ptr());
}
