use std::path::Path;

use waystation_adapters::engine::router::Router;
use waystation_store::{Fields, Priority};

use super::*;

fn lookup(name: &str) -> Result<Option<String>, String> {
    Ok([("PASSWORD", "a/b#c@d"), ("EMPTY", ""), ("SLY", "x\nstore: { max_size: 1 }")]
        .iter()
        .find(|(key, _)| *key == name)
        .map(|(_, value)| (*value).into()))
}

fn load(text: &str) -> anyhow::Result<Config> {
    Files::new("site.yaml", text, Path::new("/site")).load_with(&lookup)
}

fn error(text: &str) -> String {
    load(text).err().unwrap().to_string()
}

#[test]
fn every_section_may_be_missing_or_empty() {
    for text in ["", "# nothing\n", "---\n", "node:\nstore:\nadmin:\nlimits:\nlisteners:\nuplinks: {}\nroutes: []\n"] {
        assert_eq!(load(text).unwrap().core.max_size, 2 << 30, "{text:?}");
    }
    assert_eq!(load(BUILT_IN).unwrap().listeners.len(), 2);
}

#[test]
fn error_gives_file_line_text_and_a_suggestion() {
    let expected =
        "site.yaml:4:5: unknown key \"exchnage\"\n 4 |     exchnage: x\n   |     ^\nhelp: did you mean \"exchange\"?";
    assert_eq!(error("uplinks:\n  cloud:\n    url: amqp://localhost\n    exchnage: x\n"), expected);
}

#[test]
fn each_mistake_is_named_with_its_line() {
    let file = "uplinks: { cloud: { url: 'file:x' } }\n";
    for (text, line, words) in [
        ("node: a\nlistners:", 2, "\"listeners\"?"),
        ("store:\n  max_size: 2 gigs", 2, "like 512KiB"),
        ("store:\n  when_full: drop-oldest", 2, "\"drop_oldest\"?"),
        ("store:\n\tpath: x", 2, "no tabs"),
        ("node: a\nnode: b", 2, "twice"),
        ("\nnode: ${NOT_SET}", 2, "NOT_SET is not set"),
        ("listeners:\n  a: { url: 'mqqt://localhost' }", 2, "\"mqtt\"?"),
        ("listeners:\n  a: { url: 'mqtt://0.0.0.0' }", 2, "anonymous: true"),
        ("listeners:\n  a:\n    url: mqtt://localhost\n    anonymus: true", 4, "\"anonymous\"?"),
        ("listeners:\n  a:\n    url: mqtt://localhost\n    tls: { cert: c, key: k }", 4, "mqtts://"),
        ("listeners:\n  a:\n    url: mqtt://localhost\n    passwords: gone", 4, "/site/gone"),
        ("listeners:\n  a: { url: 'mqtt://localhost' }\n  b: { url: 'mqtt://127.0.0.1:1883' }", 3, "port already"),
        ("uplinks:\n  a:\n    url: amqp://localhost\n    queue: q", 4, "declare: true"),
        ("uplinks:\n  a:\n    url: http://localhost\n    batch: 0", 4, "from 1"),
        ("uplinks:\n  a:\n    url: http://localhost\n    headers: { X-A: \"1\\nX-B: 2\" }", 4, "line break"),
        ("uplinks:\n  a:\n    uri: http://localhost", 3, "\"url\"?"),
        (&format!("{file}routes:\n- match: #\n  to: cloud"), 3, "match: \"#\""),
        (&format!("{file}routes:\n- match: a/#/b\n  to: cloud"), 3, "last level"),
        (&format!("{file}routes:\n- match: a\n  to: [clowd]"), 4, "\"cloud\"?"),
        (&format!("{file}routes:\n- match: a\n  to: cloud\n  when: paylod.x > 1"), 5, "paylod"),
        (&format!("{file}routes:\n- match: a\n  to: cloud\n  from: nobody"), 5, "unknown listener"),
        (&format!("{file}routes:\n- match: a/#\n  publish: true\n  set: {{ topic: a/b }}"), 4, "loop"),
        (&format!("{file}routes:\n- match: a\n  to: cloud\n  alarm: {{ above: 5 }}"), 5, "needs a name"),
        (&format!("{file}routes:\n- match: a\n  to: cloud\n  alarm: {{ above: 5, clear: 6 }}"), 5, "safe side"),
        (&format!("{file}routes:\n- match: a\n  to: cloud\n  set:\n    topic: {{{{ topic }}}}"), 6, "put it in quotes"),
        (
            &format!("{file}routes:\n- match: a\n  to: cloud\n  set: {{ payload: '{{\"a\": \"{{{{ text }}}}\"}}' }}"),
            5,
            "as a map",
        ),
        (&format!("{file}tests:\n- topic: a"), 3, "cannot fail"),
        ("uplinks:\n  a:\n    url: http://localhost\n    select: order", 4, "paths"),
        ("uplinks:\n  a:\n    exchange: x\n    paths: [amqp://localhost, mqtt://localhost]", 3, "unknown key"),
        ("uplinks:\n  a:\n    url: http://localhost\n    max_messages_per_s: 0", 4, "above zero"),
    ] {
        let error = error(text);
        assert!(error.starts_with(&format!("site.yaml:{line}:")) && error.contains(words), "{text}\n\n{error}");
    }
}

#[test]
fn error_does_not_show_a_password() {
    assert!(!error("uplinks:\n  a: { url: 'amqp://me:secret@localhost', nonsense: 1 }").contains("secret"));
}

#[test]
fn variables_stay_one_value() {
    let text = "# ${IN_A_COMMENT}\nnode: ${EMPTY:-km,1}$${X}\nstore: { path: ${SLY}, max_size: ${SIZE:-1MiB} }";
    let core = load(text).unwrap().core;
    assert_eq!((core.node.as_str(), core.max_size), ("km,1${X}", 1 << 20));
    assert_eq!(core.store_path, Path::new("/site/x\nstore: { max_size: 1 }"));
    assert_eq!(
        variables::expand("amqp://me:${PASSWORD}@host/${PASSWORD}", &lookup).unwrap(),
        "amqp://me:a%2Fb%23c%40d@host/a/b#c@d"
    );
}

#[test]
fn file_saved_on_windows_loads_the_same() {
    let (folder, text) = (tempfile::tempdir().unwrap(), "node: Bahnhof-Süd\r\nstore:\r\n  max_size: 1MiB\r\n");
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{text}");
    for bytes in [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ] {
        std::fs::write(folder.path().join("a.yaml"), bytes).unwrap();
        let core = Files::read(Some(&folder.path().join("a.yaml"))).unwrap().load().unwrap().core;
        assert_eq!((core.node.as_str(), core.max_size), ("Bahnhof-Süd", 1 << 20));
    }
    std::fs::write(folder.path().join("a.yaml"), b"\nnode: S\xfcd").unwrap();
    assert!(
        Files::read(Some(&folder.path().join("a.yaml"))).err().unwrap().to_string().contains("line 2 is not UTF-8")
    );
}

#[test]
fn every_route_that_matches_applies_and_an_uplink_gets_one_copy() {
    let text = "uplinks: { cloud: { url: 'file:a' }, archive: { url: 'file:b' } }\nroutes:\n\
                - { match: track/#, to: [cloud, archive] }\n\
                - { match: [track/+/temperature, other], when: payload.celsius > 55, priority: high, ttl: 7d, to: cloud }\n\
                - { match: other, when: payload.celsius < 0, priority: low, to: archive }";
    let routes = load(text).unwrap().routes;
    let route = |topic: &str, payload: &'static str| {
        let targets = routes
            .route(
                &Fields { topic: topic.into(), payload: payload.into(), ..Fields::default() },
                &Default::default(),
                &mut Default::default(),
            )
            .targets;
        targets
            .iter()
            .map(|target| (target.queue.owner().to_owned(), target.priority, target.ttl.is_some()))
            .collect::<Vec<_>>()
    };
    let (cloud, archive) =
        (|priority, ttl| ("cloud".to_owned(), priority, ttl), ("archive".to_owned(), Priority::Normal, false));
    assert_eq!(route("track/7/temperature", "{\"celsius\":60}"), [cloud(Priority::High, false), archive.clone()]);
    assert_eq!(route("track/7/temperature", "{\"celsius\":20}"), [cloud(Priority::Normal, false), archive]);
    assert_eq!(route("other", "{\"celsius\":55.5}"), [cloud(Priority::High, true)]);
    assert_eq!(route("other", "{}"), []);
    assert_eq!(route("other", "not json"), []);
}

#[test]
fn conf_d_adds_to_the_file_and_secrets_come_from_files() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    let load = || Files::read(Some(&folder.path().join("a.yaml"))).unwrap().load().map_err(|error| error.to_string());
    std::fs::create_dir(folder.path().join("conf.d")).unwrap();
    write("a.yaml", "node: ${file:name}\nuplinks: { one: { url: 'file:1' } }\nroutes: [{ match: a, to: one }]");
    write("conf.d/20.yml", "routes: [{ name: last, match: c, to: two }]\nstore: { path: '${file:none:-elsewhere}' }");
    write("conf.d/10.yaml", "\u{feff}uplinks:\r\n  two: { url: 'file:2' }\r\nroutes: [{ match: b, to: two }]");
    write("conf.d/10.yaml.dpkg-old", "nonsense");
    assert!(load().err().unwrap().contains("a.yaml:1:7: there is no file name"));
    write("name", "\u{feff}km 142\r\n");
    let config = load().unwrap();
    assert_eq!((&*config.core.node, config.uplinks.len(), &*config.routes.rules[2].name), ("km 142", 2, "last"));
    assert!(config.core.store_path.ends_with("elsewhere"));
    write("conf.d/30.yaml", "\nuplinks: { one: { url: 'file:3' } }");
    let error = load().err().unwrap();
    assert!(error.contains("30.yaml:2:12: \"one\" is given twice") && error.ends_with("a.yaml:2"), "{error}");
}
