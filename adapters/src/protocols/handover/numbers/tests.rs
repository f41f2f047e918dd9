use proptest::prelude::*;

use super::Numbers;

/// Returns the size of the coded numbers.
fn round_trip(payloads: &[String]) -> usize {
    let (mut writer, topic) = (Numbers::writer(), |at: usize| ["a", "a", "b"][at % 3]);
    let skeletons: Vec<Vec<u8>> = payloads
        .iter()
        .enumerate()
        .map(|(at, payload)| writer.take_out(topic(at), payload.as_bytes()).unwrap())
        .collect();
    let bytes = writer.finish();
    let mut reader = Numbers::reader(&bytes);
    for (at, (skeleton, payload)) in skeletons.iter().zip(payloads).enumerate() {
        assert_eq!(String::from_utf8(reader.put_back(topic(at), skeleton, usize::MAX).unwrap()).unwrap(), *payload);
    }
    bytes.len()
}

#[test]
fn numbers_come_back_as_they_were_written() {
    let odd = "21.50 07 17 007.50 -0 -0.0 -0.000001 1. .5 1.2.3 1e-7 27.2266666666667 1.5779999999999994 0.000000 \
               2027-01-05T06:00:00Z 999999999999999999 -999999999999999999 12345678901234567890123 0.1234567890123456789012";
    round_trip(&odd.split(' ').chain(odd.rsplit(' ')).map(String::from).collect::<Vec<String>>());
}

#[test]
fn coding_stays_as_it_was_released() {
    let mut writer = Numbers::writer();
    for payload in ["21.50,07", "21.49,08", "21.50,17", "-3.3333333334,17"] {
        assert_eq!(writer.take_out("t", payload.as_bytes()).unwrap(), b"\x01,\x01");
    }
    assert_eq!(hex::encode(writer.finish()), "dee7e67fbff874bc994e250af991350624");
}

#[test]
fn slow_series_takes_under_two_bytes_a_row() {
    let row = |n: u32| format!(r#"{{"n":{n},"celsius":{:.2},"battery":97}}"#, 20.0 + f64::from(n).sqrt() / 10.0);
    assert!(round_trip(&(0..300).map(row).collect::<Vec<String>>()) < 600);
}

#[test]
fn more_columns_than_are_kept_still_come_back() {
    let wide = |row: u32| (0..3000).map(|column| format!("{},", column * row)).collect::<String>();
    round_trip(&[wide(1), wide(2), "7 8".into(), wide(3)]);
}

proptest! {
    #[test]
    fn any_text_comes_back(payloads in prop::collection::vec("([-., a]|[0-9]{1,22}|0{1,9}|6{5,20}7){0,8}", 0..40)) {
        round_trip(&payloads);
    }

    #[test]
    fn any_bytes_are_read_within_the_limit(bytes: Vec<u8>, places in 0..200usize) {
        let mut reader = Numbers::reader(&bytes);
        for _ in 0..20 {
            prop_assert!(reader.put_back("t", &vec![1; places], 2000).is_none_or(|payload| payload.len() <= 2000));
        }
    }
}
