//! Each kind of file in the store, damaged in each way. `DAMAGE_ROUNDS=50` tries more places.

use std::path::{Path, PathBuf};

use crate::support::{Gateway, TO_FILE, command, free_port, mqtt::Client, run};

const COUNT: usize = 300;
const SIZE: usize = 300;
const SECTOR: usize = 4096;
const STORE: &str = "store: { max_size: 1MiB }\n";

fn payloads() -> Vec<Vec<u8>> {
    (0..COUNT).map(|n| format!("\"{n:0>SIZE$}\"").into()).collect()
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.into_iter().flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Returns how many records that can cost, if the file is a segment.
fn damage(path: &Path, way: &str, random: &mut fastrand::Rng) -> usize {
    let mut bytes = std::fs::read(path).unwrap();
    let used = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0);
    let (at, len) = (random.usize(..=used), bytes.len());
    let cost = match way {
        "flip" => bytes.get_mut(at).map(|byte| *byte ^= 1 << random.u8(..8)).map_or(0, |()| 1),
        "zero" => bytes.iter_mut().skip(at / SECTOR * SECTOR).take(SECTOR).map(|byte| *byte = 0).count() / SIZE + 2,
        "truncate" => bytes.drain(at.min(len)..).len() / SIZE + 1,
        _ => return std::fs::remove_file(path).map(|()| len / SIZE).unwrap(),
    };
    std::fs::write(path, bytes).map(|()| cost).unwrap()
}

#[test]
fn gateway_starts_garbles_nothing_and_counts_what_was_lost() {
    let stalled = format!(
        "{STORE}uplinks: {{ out: {{ url: 'http://127.0.0.1:{}' }} }}\nroutes: [{{ match: '#', to: out }}]",
        free_port()
    );
    let mut model = Gateway::start(&stalled);
    for part in payloads().chunks(30) {
        Client::v3(model.port("mqtt")).publish_all("t", part);
    }
    model.stop();
    // sled writes a snapshot as it opens.
    model.restart();
    model.stop();
    let (store, mut random) = (model.path("waystation-data"), fastrand::Rng::with_seed(1));
    let (segments, others): (Vec<PathBuf>, Vec<PathBuf>) =
        files(&store).into_iter().partition(|path| path.extension().is_some_and(|end| end == "wsj"));
    assert!(segments.len() > 2 && others.len() >= 4, "{others:?}");
    let rounds = std::env::var("DAMAGE_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    for path in
        others.iter().chain([&segments[1], &segments[segments.len() - 1]]).cycle().take(rounds * (others.len() + 2))
    {
        for way in ["flip", "zero", "truncate", "delete"] {
            let (copy, name) = (Gateway::prepare(), path.strip_prefix(model.folder()).unwrap());
            run(command("cp -a").arg(&store).arg(copy.folder()));
            let most =
                damage(&copy.path(name.to_str().unwrap()), way, &mut random) * usize::from(segments.contains(path));
            let gateway = copy.run(&format!("{STORE}{TO_FILE}"));
            let (arrived, mut sent) = (gateway.payloads(), payloads().into_iter());
            let (lost, case) = (COUNT - arrived.len(), format!("{way} in {}", name.display()));
            assert!(
                arrived.iter().all(|payload| sent.any(|original| original == *payload)),
                "{case}: garbled or out of order"
            );
            assert!(lost <= most && gateway.status()["uplinks"]["out"]["damaged"] == lost, "{case}: {lost} are lost");
            assert!(lost == 0 || gateway.log().contains("damage"), "{case}: the log does not say so");
            assert_eq!(Client::v5(gateway.port("mqtt")).publish("t", "1"), Some(0), "{case}");
        }
    }
}
