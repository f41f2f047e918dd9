//! A hub's page of its fleet, in headless Chromium.

use serde_json::json;

use crate::{
    need,
    page::{FITS, MARKUP, open},
    support::{Gateway, browser::Browser, free_port, mqtt::Client, readings},
};

const KEY: &str = "6666666666666666666666666666666666666666666666666666666666666666";
const NAMES: &str = "[...document.querySelectorAll('#fleet-list .who b')].map(name => name.textContent)";

fn hub(silent_after: &str) -> Gateway {
    Gateway::start(&format!(
        "node: hub\nlisteners: {{ web: {{ url: 'http://127.0.0.1:0' }} }}\n\
         fleet: {{ collect: true, silent_after: {silent_after} }}\n\
         uplinks: {{ out: {{ url: 'file:out.jsonl' }} }}\nroutes: [{{ match: ['#', '$fleet/#'], to: out }}]"
    ))
}

/// Its reports go to `hub`, and its readings to `cloud`.
fn train_yaml(port: u16, hub: u16, cloud: u16) -> String {
    let posting = |port| format!("{{ url: 'http://127.0.0.1:{port}/events', batch: 500, max_backoff: 200ms }}");
    format!(
        "node: train-1\nlisteners: {{ stations: {{ url: 'handover://127.0.0.1:{port}', key: {KEY} }} }}\n\
         uplinks: {{ hub: {}, cloud: {} }}\nroutes: [{{ match: '#', to: cloud }}]\nfleet: {{ via: hub, report_every: 1s }}",
        posting(hub),
        posting(cloud)
    )
}

fn station(name: &str, train: u16) -> Gateway {
    Gateway::start(&format!(
        "node: {}\nuplinks: {{ up: {{ url: 'handover://127.0.0.1:{train}', key: {KEY} }} }}\n\
         routes: [{{ match: 'track/#', to: up }}, {{ match: brief, to: up, ttl: 1s }}]\n\
         fleet: {{ via: up, report_every: 1s }}",
        json!(name)
    ))
}

fn fits_a_phone(page: &mut Browser, screenshot: &str) {
    page.resize(1280, 1300);
    page.screenshot(screenshot);
    page.resize(360, 1700);
    page.wait_until(&format!("innerWidth == 360 && {FITS}"));
    page.screenshot(&format!("{screenshot}-phone"));
    page.resize(1280, 1300);
}

#[test]
fn hub_opens_on_the_fleet_and_shows_a_gap_a_loss_and_a_silent_station() {
    need!("chromium");
    let (hub, port) = (hub("6s"), free_port());
    let mut page = open(&hub);
    page.sees("#verdict h2", "No node has reported yet");

    let (mut north, south) = (station("north", port), station("south", port));
    Client::v3(south.port("mqtt")).publish_all("brief", &readings(0..3));
    south.wait_for("/uplinks/up/expired", 3);
    let mut train = Gateway::start(&train_yaml(port, hub.port("web"), free_port()));
    page.sees("#fleet-list li", "3\u{a0}lost");
    page.sees("#fleet-list li", "north");
    Client::v3(north.port("mqtt")).publish_all("track/1", &readings(0..12));
    page.sees("#fleet-list li", "12\u{a0}on\u{a0}the\u{a0}way");
    page.wait_until("document.querySelector('[href=\"#node=north\"] .coming').title.includes('12 messages')");
    page.wait_until("document.querySelector('[href=\"#node=south\"] .gone').title.includes('3 messages lost')");
    fits_a_phone(&mut page, "fleet");
    page.click("[data-filter=Trains]");
    assert_eq!(page.eval(NAMES), json!(["train-1"]));
    page.click("[data-filter=All]");

    train.configure(&train_yaml(port, hub.port("web"), hub.port("web")));
    train.reload();
    page.wait_until(
        "document.querySelector('[href=\"#node=north\"] .complete') && !document.querySelector('.strip .coming')",
    );
    north.stop();
    page.sees("#verdict", "1 silent, 1 warning");
    assert_eq!(page.eval(NAMES), json!(["north", "south", "train-1"]));

    page.click("#fleet-list a");
    page.sees("#verdict h2", "north is silent");
    page.sees("#verdict li", "check its power");
    page.sees("#member-history .changes", "ok");
    page.click("#forget .ask");
    page.click("#forget .primary");
    page.wait_until(&format!("location.hash == '#fleet' && {NAMES}.join() == 'south,train-1'"));
    page.eval("history.back()");
    page.sees("#verdict h2", "The hub knows no node “north”");

    page.click("#nav [href='#verdict']");
    page.sees("#flow", "web");
    page.click("#nav [href='#fleet']");
    page.sees("#fleet-list", "south");
    drop(hub);
    page.sees("#verdict h2", "The gateway does not answer");
    assert_eq!(page.faults, [""; 0]);
}

#[test]
fn commands_are_sent_followed_and_cancelled_and_a_node_s_name_stays_text() {
    need!("chromium");
    let (hub, port, name) = (hub("1h"), free_port(), format!("{MARKUP}/#&%"));
    let station = station(&name, port);
    let mut train = Gateway::start(&train_yaml(port, hub.port("web"), hub.port("web")));
    let mut gate = Client::v3(station.port("mqtt"));
    gate.subscribe("gate/#", 1);
    let mut page = open(&hub);
    page.sees("#fleet-list b", &name);
    page.fill("#fleet-search", "ONERROR");
    assert_eq!(page.eval(NAMES), json!([name]));
    page.click("#fleet-list a");
    page.sees("#verdict h2", &format!("{name} is well"));
    page.eval("window.isOld = true, location.reload()");
    page.wait_until("!window.isOld");
    page.sees("#member-facts", "Complete until");

    page.fill("#command-topic", "gate/1");
    page.fill("#command-payload", MARKUP);
    page.fill("#command-deadline", "soon");
    page.click("#command-send");
    page.sees("#command-outcome", "is no deadline");
    page.fill("#command-deadline", "2h");
    page.click("#command-send");
    assert!(gate.take().contains(MARKUP));
    page.sees("#command-list li", "delivered");
    page.sees("#command-list li", MARKUP);

    train.stop();
    page.fill("#command-topic", "gate/2");
    page.click("#command-send");
    page.sees("#command-list li:first-child", "gate/2");
    fits_a_phone(&mut page, "node");
    page.click("#command-list li:first-child button");
    page.sees("#command-list li:first-child .lamp", "cancelled");
    assert_eq!(page.eval("document.querySelector('#made') === null && document.title != 'run'"), true);
    assert_eq!(page.faults, [""; 0]);
}

#[test]
fn hub_s_own_trouble_is_in_the_line_s_verdict() {
    need!("chromium");
    let hub = Gateway::start(&format!(
        "store: {{ max_size: 256KiB }}\nfleet: {{ collect: true }}\n\
         uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes: [{{ match: '#', to: out }}]",
        free_port()
    ));
    let (mut page, mut sensor) = (open(&hub), Client::v5(hub.port("mqtt")));
    assert!((0..100).any(|_| sensor.publish("t", [0; 8000]) != Some(0)));
    page.sees("#verdict .bad h2", "The hub needs attention");
    page.click("#verdict a");
    page.sees("#verdict h2", "New messages are being refused");
}

#[test]
fn gateway_says_when_it_last_reported_or_why_it_cannot() {
    need!("chromium");
    let (hub, port) = (hub("1h"), free_port());
    let mut train = Gateway::start(&train_yaml(port, free_port(), free_port()));
    let mut page = open(&train);
    page.sees("#reporting", "No report to the hub has left by “hub” since the start. Reports do not get through.");
    train.configure(&train_yaml(port, hub.port("web"), free_port()));
    train.reload();
    page.sees("#reporting", "The last report to the hub left by “hub”");
    page.wait_until("!document.querySelector('#reporting .error')");
}

/// Answers `/api/fleet` with 1,000 stations and 50 trains, each made from the hub's one real node.
const LARGE_FLEET: &str = "
    const real = fetch;
    window.asked = { 'api/fleet': 0, 'api/status': 0 };
    window.fetch = async (path, options) => {
        const answer = await real(path, options);
        asked[path] += 1;
        if (path != 'api/fleet') return answer;
        const { now, nodes: { 'train-1': model } } = await answer.json();
        const ago = hours => new Date(Date.parse(now) - hours * 3600e3).toISOString();
        const nodes = {};
        for (let n = 0; n < 1050; n++) {
            const state = n == 777 ? 'silent' : n < 1000 && n % 250 == 9 ? 'warning' : 'ok';
            const last = state == 'silent' ? 14 : n % 5 / 2;
            nodes[n < 1000 ? `km-${n}` : `train-${n - 999}`] = {
                ...model, state, role: n < 1000 ? 'station' : 'train', missing: n % 3 * 40,
                release: n < 40 ? { number: 4, rollout: 1, held: false, error: null, state: n < 30 ? 'committed' : 'trial' } : null,
                known_since: ago(500), heard_at: ago(last), reported_at: ago(last), complete_until: ago(last + n % 3 * 2),
                problems: state == 'ok' ? [] : [{ level: state, what: `trouble ${n}`, advice: 'look' }],
            };
        }
        return Response.json({ now, state: 'silent', nodes });
    };";

#[test]
fn large_fleet_is_drawn_fifty_nodes_at_a_time_and_searched_without_asking_again() {
    need!("chromium");
    let hub = hub("1h");
    let _train = Gateway::start(&train_yaml(free_port(), hub.port("web"), free_port()));
    let mut page = open(&hub);
    page.sees("#fleet-list", "train-1");
    page.eval(LARGE_FLEET);
    page.sees("#verdict h2", "5 nodes need attention");
    assert_eq!(page.eval(&format!("{NAMES}.slice(0, 6).join()")), "km-777,km-9,km-259,km-509,km-759,km-0");
    assert_eq!(page.eval(&format!("{NAMES}.length")), 50);
    page.sees("#fleet-list .rollout", "10\u{a0}on\u{a0}trial");
    page.sees("#fleet-list li:nth-child(2)", "release\u{a0}4\u{a0}committed");
    page.click("#fleet-list .more");
    assert_eq!(page.eval(&format!("{NAMES}.length")), 100);
    page.fill("#fleet-search", "km-998");
    assert_eq!(page.eval(NAMES), json!(["km-998"]));
    page.fill("#fleet-search", "trouble 5");
    assert_eq!(page.eval(NAMES), json!(["km-509"]));
    page.wait_until("asked['api/status'] >= 4");
    assert_eq!(page.eval("asked['api/fleet']"), 1);

    page.resize(360, 740);
    let millis = page.eval(
        "{ const search = document.querySelector('#fleet-search'), start = performance.now();
           search.value = '';
           search.dispatchEvent(new Event('input'));
           document.body.offsetHeight;
           performance.now() - start }",
    );
    println!("50 of 1,050 nodes were found and laid out in {millis} ms");
    assert!(millis.as_f64().unwrap() < 1000.0, "{millis} ms");
    fits_a_phone(&mut page, "large-fleet");
    assert_eq!(page.faults, [""; 0]);
}
