//! Most of what routes do is tested by the `tests` sections of the examples and of `docs/routes.md`.

use std::{path::Path, time::Duration};

use waystation_adapters::engine::{
    router::{Effects, RouteContext, Router},
    routes::{
        Routes,
        trial::{Input, Trial},
    },
};
use waystation_store::Fields;

use crate::config::{Config, Files};

fn load(routes: &str) -> Config {
    Files::new("a", &format!("uplinks: {{ up: {{ url: 'file:x' }} }}\nroutes:\n{routes}"), Path::new("/"))
        .load()
        .unwrap()
}

fn message(topic: &str, payload: &str) -> Fields {
    Fields { topic: topic.into(), payload: payload.to_owned().into(), ..Fields::default() }
}

fn send(trial: &mut Trial<'_>, topic: &str, payload: &str) -> Vec<String> {
    trial
        .send(&Input { message: message(topic, payload), ..Input::default() })
        .0
        .iter()
        .map(ToString::to_string)
        .collect()
}

/// The payloads that it sends, with the store taking them or refusing them.
fn offer(routes: &Routes, payload: &str, is_stored: bool) -> usize {
    let mut effects = Effects::default();
    let count =
        routes.route(&message("t", payload), &RouteContext::default(), &mut effects).targets.len() + effects.made.len();
    if is_stored {
        effects.undo.forget();
    }
    count
}

#[test]
fn message_that_the_store_refuses_counts_when_it_comes_again() {
    for stage in ["on_change: true", "at_most_every: 1h", "alarm: { above: 5 }"] {
        let routes = load(&format!("- {{ name: a, match: t, to: up, {stage} }}")).routes;
        assert_eq!([false, true, true].map(|is_stored| offer(&routes, "9", is_stored)), [1, 1, 0], "{stage}");
    }
    let routes = load("- { name: a, match: t, to: up, summary: { every: 1m } }").routes;
    [("1", true), ("4", false), ("4", true)]
        .into_iter()
        .for_each(|(payload, is_stored)| _ = offer(&routes, payload, is_stored));
    let due = || routes.due(&Fields::default(), Duration::from_secs(3600)).remove(0).made.remove(0).fields.payload;
    assert!(due() == due() && due().ends_with(br#""count":2,"min":1.0,"max":4.0,"mean":2.5}"#));
}

#[test]
fn alarm_whose_raising_and_clearing_are_both_refused_is_clear() {
    let routes = load("- { name: a, match: t, to: up, alarm: { above: 5 } }").routes;
    let mut refused = [Effects::default(), Effects::default()];
    ["9", "1"]
        .into_iter()
        .zip(&mut refused)
        .for_each(|(payload, effects)| _ = routes.route(&message("t", payload), &RouteContext::default(), effects));
    drop(refused);
    assert_eq!(offer(&routes, "9", true), 1);
}

#[test]
fn loop_is_stopped_at_once_and_across_a_summary() {
    let config = load(
        "- { name: ping, match: ping/#, publish: true, set: { topic: 'pong/{{ topic }}' } }\n\
         - { name: pong, match: pong/#, publish: true, set: { topic: 'ping/{{ topic }}' } }\n\
         - { name: a, match: a/#, publish: true, summary: { every: 1m, value: '1' }, set: { topic: b } }\n\
         - { name: b, match: b, publish: true, summary: { every: 1m, value: '1' }, set: { topic: a/b } }",
    );
    let mut trial = Trial::new(&config.routes, "n", 0);
    assert_eq!(send(&mut trial, "ping", "x"), ["to local: pong/ping  x", "to local: ping/pong/ping  x"]);
    send(&mut trial, "a", "");
    assert_eq!(trial.wait(Duration::from_secs(3600)).len(), 2);
}

#[test]
fn window_closes_though_the_date_goes_back_a_year() {
    let routes = load("- { name: a, match: t, to: up, summary: { every: 1m } }").routes;
    offer(&routes, "1", true);
    let last_year = Fields { time: -365 * 86_400_000, ..Fields::default() };
    assert_eq!([59, 66].map(|seconds| routes.due(&last_year, Duration::from_secs(seconds)).len()), [0, 1]);
}

#[test]
fn built_payload_is_json_whatever_the_input_holds() {
    let config = load(
        "- { match: t, to: up, set: { payload: { said: 'it says {{ text }}', n: 5, quoted: '5', raw: '{{ text }}' } } }",
    );
    let text = "\",\"n\":6,\"x\":\"\\\n\u{0}";
    let (sent, _) = Trial::new(&config.routes, "n", 0).send(&Input { message: message("t", text), ..Input::default() });
    let built: serde_json::Value = serde_json::from_slice(&sent[0].message.payload).unwrap();
    assert_eq!(built, serde_json::json!({ "said": format!("it says {text}"), "n": 5, "quoted": "5", "raw": text }));
}

#[test]
fn failing_test_says_what_was_sent_and_why() {
    let config = load(
        "- { name: hot, match: t, when: payload > 5, to: up }\ntests:\n- { topic: t, payload: 4, expect: { to: up } }",
    );
    let failure = config.tests[0].run(&config.routes, "n").unwrap_err();
    assert_eq!(
        failure,
        "a:5: test \"1\" does not get what it expects\n  it sends nothing\n  route hot: no: `when` is false"
    );
}
