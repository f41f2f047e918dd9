use proptest::prelude::*;
use rumqttd::protocol::{self as wire, Protocol, v4::V4, v5::V5};
use waystation_store::Hints;

use super::*;

const VERSIONS: [Version; 3] = [Version::V31, Version::V311, Version::V5];

fn decode(bytes: &[u8], version: Version) -> Result<Packet, Violation> {
    Frame::split(&mut bytes.into(), 1 << 20)?.expect("a whole packet").decode(version)
}

fn through_rumqttd(mut bytes: BytesMut, version: Version) -> (wire::Packet, BytesMut) {
    let (mut again, v5) = (BytesMut::new(), version == Version::V5);
    let packet = if v5 { V5.read_mut(&mut bytes, usize::MAX) } else { V4.read_mut(&mut bytes, usize::MAX) }.unwrap();
    if v5 { V5.write(packet.clone(), &mut again) } else { V4.write(packet.clone(), &mut again) }.unwrap();
    (packet, again)
}

proptest! {
    #[test]
    fn a_burst_is_the_same_bytes_as_its_packets_one_by_one(
        (topic, retain) in ("[a-zé/]{1,130}", any::<bool>()),
        lens in prop::collection::vec(prop_oneof![0..3usize, 0..200usize], 0..20),
    ) {
        let payloads: Vec<_> = (0..).zip(lens).map(|(byte, len)| vec![byte; len]).collect();
        let (mut together, mut apart, hints) = (BytesMut::new(), BytesMut::new(), Hints { retain, ..Hints::default() });
        write_burst(&mut together, &topic, retain, payloads.iter().map(Vec::as_slice));
        for payload in &payloads {
            PublishOut::new(&topic, payload, &hints, 0).write(&mut apart, Version::V311, usize::MAX);
        }
        prop_assert_eq!(together, apart);
    }

    #[test]
    fn publish_agrees_with_rumqttd(
        (v5, qos, retain, id) in (any::<bool>(), 0..3u8, any::<bool>(), 1..=u16::MAX),
        topic in "[a-zé/]{1,200}",
        payload in prop::collection::vec(any::<u8>(), 0..300),
        (utf8, expiry, content_type) in (any::<bool>(), prop::option::of(1..=u32::MAX), prop::option::of("[a-z/]{0,20}")),
        headers in prop::collection::vec(("[a-z]{0,9}", "[ -~]{0,90}"), 0..3),
    ) {
        let (version, mut hints) = (if v5 { Version::V5 } else { Version::V311 }, Hints { qos, retain, ..Hints::default() });
        if v5 {
            let headers = headers.iter().map(|(name, value)| (name.as_str().into(), value.as_str().into())).collect();
            hints = Hints { utf8, expiry, content_type: content_type.map(Into::into), headers, ..hints };
        }
        let (id, mut ours) = (if qos > 0 { id } else { 0 }, BytesMut::new());
        let publish = PublishOut::new(&topic, &payload, &hints, id);
        prop_assert!(publish.write(&mut ours, version, usize::MAX));
        prop_assert!(!publish.write(&mut BytesMut::new(), version, ours.len() - 1));
        prop_assert!(publish.write(&mut BytesMut::new(), version, ours.len()));

        let (wire::Packet::Publish(theirs, _), again) = through_rumqttd(ours, version) else { panic!("not a PUBLISH") };
        prop_assert_eq!((&theirs.topic[..], &theirs.payload[..]), (topic.as_bytes(), &payload[..]));
        let expected = Publish { id, topic: topic.into(), alias: None, hints, payload: payload.into() };
        prop_assert_eq!(decode(&again, version), Ok(Packet::Publish(expected)));
    }

    #[test]
    fn acknowledgements_agree_with_rumqttd(id in 1..=u16::MAX, kind in 0..4usize, version in 1..3usize) {
        let (kind, mut ours) = ([Ack::PubAck, Ack::PubRec, Ack::PubRel, Ack::PubComp][kind], BytesMut::new());
        write_ack(&mut ours, VERSIONS[version], kind, id, reason::SUCCESS);
        let (_, again) = through_rumqttd(ours, VERSIONS[version]);
        prop_assert_eq!(decode(&again, VERSIONS[version]), Ok(Packet::Ack { kind, id, code: 0 }));
    }

    #[test]
    fn any_bytes_are_decoded_or_refused_with_an_error_code(
        first in prop::sample::select(vec![0x10, 0x20, 0x32, 0x40, 0x82, 0x82, 0x90, 0xa2, 0xb0, 0xe0, 0xf0u8]),
        body in prop::collection::vec(prop_oneof![4 => 0..4u8, 1 => Just(0x0b), 1 => Just(0x26), 1 => any::<u8>()], 0..24),
    ) {
        let packet = [&[first, body.len() as u8][..], &body].concat();
        for version in VERSIONS {
            prop_assert!(decode(&packet, version).err().is_none_or(|violation| violation.code >= 0x80));
        }
    }
}

#[test]
fn packet_split_at_any_byte_waits_for_the_rest() {
    let mut whole = BytesMut::new();
    PublishOut::new("a", &[7; 200], &Hints::default(), 0).write(&mut whole, Version::V311, usize::MAX);
    for cut in 0..whole.len() {
        assert!(Frame::split(&mut whole[..cut].into(), 999).unwrap().is_none());
    }
    assert!(Frame::split(&mut whole, 999).unwrap().is_some() && whole.is_empty());
}

#[test]
fn oversized_packet_is_refused_by_its_header() {
    let header = [0x30, 0xff, 0xff, 0xff, 0x7f];
    assert_eq!(Frame::split(&mut header[..].into(), 999).err().unwrap().code, reason::TOO_LARGE);
}

#[test]
fn packets_that_rumqttd_mishandles_are_handled() {
    assert!(decode(&[0x20, 3, 0, 0, 0], Version::V5).is_err());
    assert!(decode(&[0xb0, 4, 0, 1, 0, 0], Version::V5).is_err());
    assert!(decode(&[0x82, 6, 0, 1, 0, 1, b'a', 0x04], Version::V311).is_err());
    assert_eq!(decode(&[0xe0, 1, 4], Version::V5), Ok(Packet::Disconnect { code: 4, expiry: None }));

    let connect = b"\x10\x16\0\x06MQIsdp\x03\xc2\0\x3c\0\x01c\0\x01u\0\x02\xff\0";
    let frame = Frame::split(&mut connect[..].into(), 999).unwrap().unwrap();
    assert_eq!(Connect::version(&frame), Ok(Version::V31));
    assert_eq!(Connect::decode(&frame).unwrap().password, Some(vec![0xff, 0]));
}
