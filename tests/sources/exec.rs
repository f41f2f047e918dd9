//! Programs as sources.

use super::{arrived, at_least, count, fault, printed, yaml};
use crate::support::{Gateway, wait_for, wait_until};

fn shell(script: &str, keys: &str) -> String {
    yaml(&format!("url: 'exec:/bin/sh', args: [-c, '{script}'], topic: t, {keys}"))
}

/// Waits until the process whose id the script has written is dead.
fn wait_for_the_end_of(gateway: &Gateway, file: &str) {
    let id: u32 = wait_for("its id", || std::fs::read_to_string(gateway.path(file)).ok()?.trim().parse().ok());
    let is_alive = || std::fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z "));
    wait_until("its end", || !is_alive());
}

#[test]
fn arguments_pass_no_shell() {
    let gateway = Gateway::start(&yaml("url: 'exec:echo', args: ['$HOME; *', '`id`'], every: 50ms, topic: t"));
    assert_eq!(at_least(2, &gateway, "t")[..2], ["$HOME; * `id`"; 2]);
    assert_eq!(printed(&gateway, "poll it"), (true, "t $HOME; * `id`\n".into()));
}

#[test]
fn environment_has_none_of_the_gateways_variables() {
    let mut gateway = Gateway::prepare();
    gateway.wrapper = Some("env LINE_KEY=hunter2".into());
    let gateway = gateway.run(&yaml("url: 'exec:env', env: { UNIT: celsius }, every: 1h, topic: t"));
    let listed = at_least(1, &gateway, "t").remove(0);
    let is_allowed = |line: &str| ["PATH", "HOME", "LANG", "TZ", "UNIT"].contains(&line.split('=').next().unwrap());
    assert!(listed.contains("UNIT=celsius") && listed.lines().all(is_allowed), "{listed}");
}

#[test]
fn failure_publishes_nothing_and_its_words_and_code_reach_the_status_and_the_log_once() {
    let script = "echo half; echo no camera $$ $TOKEN >&2; exit 3";
    let gateway = Gateway::start(&shell(script, "every: 50ms, env: { TOKEN: swordfish }"));
    wait_until("three runs", || count(&gateway, "errors") >= 3);
    let status = fault(&gateway, "exit code 3: no camera");
    assert!(status["exit_code"] == 3 && status["stderr"].as_str().unwrap().ends_with("***"), "{status}");
    assert_eq!((count(&gateway, "accepted"), gateway.log().matches("exit code 3").count()), (0, 1));
}

#[test]
fn time_out_and_stop_end_the_children_too() {
    let script = "sleep 600 & echo $! > child; wait";
    let gateway = Gateway::start(&shell(script, "every: 1h, timeout: 2s"));
    fault(&gateway, "timed out");
    wait_for_the_end_of(&gateway, "child");
    let mut gateway = Gateway::start(&shell(&script.replace("wait", "echo 1; wait"), ""));
    at_least(1, &gateway, "t");
    gateway.stop();
    wait_for_the_end_of(&gateway, "child");
}

#[test]
fn endless_output_is_cut_off() {
    let gateway = Gateway::start(&yaml("url: 'exec:yes', every: 1h, max_output: 1KiB, topic: t"));
    assert_eq!(fault(&gateway, "more than 1024 bytes")["missed"], 1);
    assert_eq!(arrived(&gateway, "t"), [""; 0]);
}

#[test]
fn slow_runs_never_overlap_and_the_polls_between_are_missed() {
    let gateway = Gateway::start(&shell("mkdir lock && sleep 0.2 && rmdir lock && echo 1", "every: 50ms"));
    at_least(3, &gateway, "t");
    assert!(count(&gateway, "missed") >= 4 && count(&gateway, "errors") == 0);
}

#[test]
fn each_line_is_a_message_and_a_program_that_ends_is_started_again() {
    let gateway = Gateway::start(&shell(r#"printf "a\r\nb\ncut"; exit 1"#, ""));
    assert_eq!(at_least(4, &gateway, "t")[..4], ["a", "b", "a", "b"]);
    assert_eq!(fault(&gateway, "exit code 1")["exit_code"], 1);
}
