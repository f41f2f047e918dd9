//! The handover's benchmarks, which need root for their network namespaces. The rest are `waystation bench`.
//! `cargo bench` runs both, and `cargo bench -- NAME` one. `docs/performance.md` has the method and the figures.

#![allow(clippy::unwrap_used)]

mod handover;
#[allow(dead_code, unused_imports, reason = "the tests use more of it than the benchmarks")]
#[path = "../support/mod.rs"]
mod support;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs this too, in a build whose figures would mean nothing.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    let names: Vec<&String> = arguments.iter().filter(|argument| !argument.starts_with('-')).collect();
    let benchmarks: [(&str, fn()); 2] = [("thin-link", handover::thin), ("fast-link", handover::fast)];
    for (name, run) in benchmarks {
        if names.is_empty() || names.iter().any(|wanted| name.contains(wanted.as_str())) {
            println!("\n== {name}");
            run();
        }
    }
}
