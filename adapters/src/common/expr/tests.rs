use proptest::prelude::*;
use waystation_store::{Fields, Hints};

use super::*;

const RECEIVED: i64 = 1_800_000_000_000;

fn scope(topic: &str, payload: &[u8]) -> Scope {
    let hints = Hints { headers: vec![("unit".into(), "C".into())], ..Hints::default() };
    let message =
        Fields { topic: topic.into(), payload: payload.to_vec().into(), time: RECEIVED, hints, ..Fields::default() };
    Scope::new(&message, Sender { via: "sensors", client: "esp-7", user: None })
}

fn eval(expression: &str, payload: &[u8]) -> Result<String, String> {
    Expression::new(expression)
        .unwrap()
        .eval(&scope("track/7/temperature", payload))
        .map(|value| serde_json::to_string(&value).unwrap())
}

#[test]
fn reading_is_the_same_however_a_sketch_prints_it() {
    let cbor = b"\xa1\x67celsius\xf9\x4d\x60";
    for payload in [
        &b"{\"celsius\":21.5}"[..],
        b"{'celsius': 21.50, 'ok': True,}\r\n",
        b"\xef\xbb\xbf{celsius: +021.5, humidity: nan, peak: ovf}\0\0stale\xff",
        b"[{\"bn\":\"urn:dev:7:\",\"bv\":20,\"n\":\"celsius\",\"v\":1.5},{\"n\":\"celsius\",\"v\":9,\"t\":-5}]",
        cbor,
        b"\x81\xa2\x00\x67celsius\x02\xf9\x4d\x60",
    ] {
        assert_eq!(eval("payload.celsius", payload).unwrap(), "21.5", "{}", payload.escape_ascii());
    }
    assert_eq!(eval("payload * 2", b" 21.5\n").unwrap(), "43.0");
    assert_eq!(eval("payload", b"door open\0").unwrap(), "\"door open\"");
}

#[test]
fn payload_cannot_make_a_filter_or_a_loop_take_all_memory() {
    let (long, formats) = ("a".repeat(60_000), ["%99999999999d", "%.70000f", "%(n)099999999999d", "%(%)9999999999d"]);
    let payload =
        serde_json::json!({ "v": [1, 2], "n": 100_000_000_000u64, "few": 100_000, "long": long, "f": formats });
    let payload = payload.to_string();
    for expression in [
        "payload.v | batch(payload.n)",
        "payload.v | slice(payload.n)",
        "payload.long | indent(payload.n)",
        "payload.long | indent(width=payload.n)",
        "payload.v | tojson(indent=payload.n)",
        "payload.long | replace('a', payload.long)",
        "payload.long | replace('', payload.long)",
        "payload.long | list | join(payload.long)",
        "payload.long | list | map('replace', 'a', payload.long)",
        "payload.long | list | map('batch', payload.few)",
        "payload.long.replace('a', payload.long)",
        "payload.long.join(payload.long | list)",
        "payload.f[0] | format(1)",
        "payload.f[1] | format(1.5)",
        "payload.f[2] | format(payload)",
        "payload.f[3] | format({'%': 1})",
    ] {
        assert_eq!(
            eval(expression, payload.as_bytes()).unwrap_err(),
            "it would make too large a value",
            "{expression}"
        );
    }
    let repeating =
        Template::new("{% for _ in payload.long %}{{ payload.long }}{% endfor %}", Place::Verbatim).unwrap();
    assert_eq!(repeating.render(&scope("t", payload.as_bytes())).unwrap_err(), "it would make too large a value");
}

#[test]
fn bounded_filters_give_their_usual_results() {
    for (expression, result) in [
        ("payload.v | batch(payload.n, 0)", "[[1,2],[3,0]]"),
        ("payload.v | slice(payload.n)", "[[1,2],[3]]"),
        ("payload.v | reverse | join('-') | replace('-', '+')", r#""3+2+1""#),
        ("'a\\nb' | indent(width=payload.n)", r#""a\n  b""#),
        ("payload.v | tojson", r#""[1,2,3]""#),
        ("'km 12000: %05.1f%%2027' | format(payload.n)", r#""km 12000: 002.0%2027""#),
    ] {
        assert_eq!(eval(expression, br#"{"v":[1,2,3],"n":2}"#).unwrap(), result);
    }
}

#[test]
fn senml_times_are_resolved_at_receipt() {
    let pack = br#"[{"bn":"a:","bu":"Cel","n":"t","v":1,"t":-5},{"bt":1.7e9,"n":"t","u":"K","v":2,"t":1}]"#;
    assert_eq!(
        eval("payload", pack).unwrap(),
        r#"[{"n":"a:t","t":1799999995.0,"u":"Cel","v":1},{"n":"a:t","t":1700000001.0,"u":"K","v":2}]"#
    );
    assert_eq!(eval("payload", br#"[{"n":1,"v":2}]"#).unwrap(), r#"[{"n":1,"v":2}]"#);
}

#[test]
fn what_is_not_a_number_is_neither_above_nor_below_one() {
    for payload in [
        "{\"celsius\":\"error\"}",
        "{\"celsius\":null}",
        "{\"celsius\":nan}",
        "{\"celsius\":[1]}",
        "{\"celsius\":\"nan\"}",
        "{}",
        "{\"cel",
        "x",
    ] {
        for condition in [
            "payload.celsius > 55",
            "payload.celsius <= -5",
            "payload.celsius|float < 2",
            "payload.celsius * 2",
            "2 * payload['celsius']",
            "55 < payload.celsius",
        ] {
            assert!(eval(condition, payload.as_bytes()).is_err(), "{condition} of {payload}");
        }
    }
    assert_eq!(
        eval(
            "payload.celsius >= 55 and 1 < levels|length < 4 and -1e-3*2**2<(payload.celsius*2)|abs < '111'",
            b"{\"celsius\":\"55\"}"
        )
        .unwrap(),
        "true"
    );
    assert_eq!(eval("timestamp > '2026-12' and 'a>b' == \"a\" ~ '>b'", b"").unwrap(), "true");
}

#[test]
fn expression_sees_the_sender_and_decodes_only_on_demand() {
    let scope = scope("track/7/temperature", b"\xff");
    let all = "levels[1] == '7' and headers.unit == 'C' and client == 'esp-7' and via == 'sensors' and hour == 8 and size == 1";
    assert!(Expression::new(all).unwrap().eval(&scope).unwrap().is_true() && !scope.has_decoded());
    assert!(eval("payload.a", b"\xff").unwrap_err().contains("neither text nor CBOR"));
}

#[test]
fn work_and_depth_are_bounded() {
    let spin =
        Template::new("{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}", Place::Line);
    assert_eq!(spin.unwrap().render(&scope("t", b"")).unwrap_err(), "it takes too much work");
    assert!(
        eval("payload.v * payload.n", br#"{"v":[1],"n":2000000000}"#).is_err()
            && Expression::new("size | flaot").is_err()
    );
    for nest in [b'[', 0x81] {
        assert!(eval("payload[0]", &vec![nest; 200_000]).is_err());
    }
}

#[test]
fn device_text_cannot_break_out_of_a_template() {
    let scope = scope("a.b/../c d", br#"{"x":"../#.*+\n?y=1"}"#);
    let render =
        |place| Template::new("<{{ topic }}|{{ payload.x }}|{{ levels[2:] }}>", place).unwrap().render(&scope).unwrap();
    assert_eq!(render(Place::Topic), "<a.b/../c d|..__.*__?y=1|c d>");
    assert_eq!(render(Place::RoutingKey), "<a_b.__.c d|______+__y=1|c d>");
    assert_eq!(render(Place::UrlPath), "<a.b/_/c%20d|..%2F%23.%2A%2B%0A%3Fy%3D1|c%20d>");
    assert_eq!(
        Template::new("{{ ['a', 'b'] }}/{{ size * 2 > 1 }}<{% raw %}{{ 1 > 2 }}{% endraw %}", Place::Topic)
            .unwrap()
            .render(&scope)
            .unwrap()
            .to_lowercase()
            .split_once('/')
            .unwrap()
            .1,
        "true<{{ 1 > 2 }}"
    );
    assert!(!render(Place::Line).contains('\n'));
}

#[test]
fn numbers_in_quotes_add_compare_and_sort_as_numbers_and_text_stays_text() {
    let payload = br#"{"a":"4.5","b":"10","n":10,"id":"7","tag":"007","word":"on","all":["9","10",8.5],"big":"18000000000000000001"}"#;
    for (expression, result) in [
        ("payload.a + payload.b", "14.5"),
        (
            "[payload.b - 1, payload.b / 4, payload.b // 4, payload.b % 4, payload.b ** 2, -1 + payload.b]",
            "[9,2.5,2,2,100,9]",
        ),
        (
            "[payload.b == 10, 10 != payload.b, payload.b == payload.n, payload.b == '10', payload.b == '10.0']",
            "[true,false,true,true,false]",
        ),
        (
            "[payload.all | max, payload.all | min, payload.all | sum, payload.all | sort(reverse=true)]",
            "[10,8.5,27.5,[10,9,8.5]]",
        ),
        (
            "[levels[1] == '7', levels[1] == 7, levels[1] == payload.id, payload.tag == payload.id]",
            "[true,false,true,false]",
        ),
        (
            "[payload.a ~ payload.b, levels[1] + levels[1], 'km' + payload.id + payload.b, payload.word + payload.word]",
            r#"["4.510","77","km710","onon"]"#,
        ),
        (
            "[payload.word != 1, payload.word == 1, payload.big ~ '', payload.big > 1, levels[-1] if 1 else -1]",
            r#"[true,false,"18000000000000000001",true,"temperature"]"#,
        ),
    ] {
        assert_eq!(eval(expression, payload).as_deref(), Ok(result), "{expression}");
    }
}

#[test]
fn payload_is_read_as_its_device_meant_it() {
    for (payload, value) in [
        (
            &b"{'meter': 18000000000000000001, 'iccid': 89490200001234567890}"[..],
            r#"{"iccid":"89490200001234567890","meter":18000000000000000001}"#,
        ),
        (b"0012004711", r#""0012004711""#),
        (b"8\xb0F", "\"8°F\""),
        (b"{\"at\": \"S\xfcd\"}\0\0", r#"{"at":"Süd"}"#),
        (b"wind=4.5&at=km+7%2F8&note=", r#"{"at":"km 7/8","note":"","wind":4.5}"#),
        (b"open=False\r\n", r#"{"open":false}"#),
        (b"c2V2ZW4=", r#""c2V2ZW4=""#),
        (b"a=1 b=2", r#""a=1 b=2""#),
        (b"\xa1\x61v\x20", r#"{"v":-1}"#),
        (br#"[{"n":"v","v":3,"t":1e9,"lqi":9}]"#, r#"[{"lqi":9,"n":"v","t":1000000000.0,"v":3}]"#),
        (br#"[{"n":"v","v":3,"scale_":9}]"#, r#"[{"n":"v","scale_":9,"v":3}]"#),
    ] {
        assert_eq!(eval("payload", payload).as_deref(), Ok(value), "{}", payload.escape_ascii());
    }
    assert_eq!(eval("[payload + 1, payload > 11, payload == 12]", b"012").unwrap(), "[13,true,true]");
    assert_eq!(eval("payload.wind", br#"[{"bn":"a:","fw":"1.2"},{"n":"wind","v":3,"lqi":9}]"#).unwrap(), "3");
}

#[test]
fn what_people_write_from_habit_works() {
    for (expression, result) in [
        (
            "[payload.v | float(0), payload.none | int(-1), payload.v | float(default=2), payload.n | float(0)]",
            "[0,-1,2,3.0]",
        ),
        ("[payload.get('n', 0), payload.get('none', 9), payload.keys() | list | length]", "[3,9,3]"),
        (
            "[payload.id.startswith('gate'), payload.id.upper(), payload.id.split('-')[1], payload.id.replace('-', '/')]",
            r#"[true,"GATE-4","4","gate/4"]"#,
        ),
    ] {
        assert_eq!(eval(expression, br#"{"v":"unknown","n":3,"id":"gate-4"}"#).as_deref(), Ok(result), "{expression}");
    }
}

#[test]
fn what_can_only_fail_is_refused_before_any_message() {
    for (expression, words) in [
        ("payload.id.startsWith('a')", "no method \"startsWith\""),
        ("payload.v is not numeric", "no test \"numeric\""),
        ("payload.wind-speed > 20", "write ['wind-speed'] in place of .wind-speed"),
    ] {
        let error = Expression::new(expression).err().unwrap();
        assert!(error.contains(words), "{error}");
    }
}

fn json() -> impl Strategy<Value = serde_json::Value> {
    let leaf = prop_oneof![
        any::<i64>().prop_map(Into::into),
        any::<bool>().prop_map(Into::into),
        any::<String>().prop_map(Into::into)
    ];
    leaf.prop_recursive(4, 32, 6, |inner: BoxedStrategy<serde_json::Value>| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..6).prop_map(Into::into),
            prop::collection::btree_map(any::<String>(), inner, 0..6).prop_map(serde_json::Value::from_iter),
        ]
    })
}

proptest! {
    #[test]
    fn strict_json_reads_as_serde_reads_it(value in json()) {
        let read = lenient::parse(&format!("{value:#}")).unwrap();
        prop_assert_eq!(serde_json::to_value(read).unwrap(), value);
    }
}
