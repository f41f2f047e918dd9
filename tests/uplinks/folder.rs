use std::path::Path;

use super::{awkward_payloads, forwarding};
use crate::{
    contract::{FarEnd, Messages, publish},
    need,
    support::{Gateway, Mode, disk::Disk, mqtt::Client, output, readings, snapshot, text, wait_until},
};

/// Every file below a folder, by its path from there, in the order of the names.
pub fn files(folder: &Path) -> Messages {
    let paths = snapshot(folder).into_iter().map(|(path, ..)| path).filter(|path| path.is_file());
    paths
        .map(|path| (path.strip_prefix(folder).unwrap().to_str().unwrap().into(), std::fs::read(path).unwrap()))
        .collect()
}

struct Folder;

impl FarEnd for Folder {
    fn keys(&self) -> String {
        "url: 'folder:medium/out', name: '{{ 10000 + payload.n }}-{{ id }}.json'".into()
    }

    fn set(&self, gateway: &mut Gateway, mode: Mode) {
        let (medium, away) = (gateway.path("medium"), gateway.path("away"));
        match mode {
            // A file in the folder's place, in one step, so that the gateway cannot make the folder anew.
            Mode::Down | Mode::Silent => gateway.write("away", ""),
            Mode::Pass if away.exists() => {}
            // Only a crash cuts a write. This one comes while the readings are being written.
            Mode::Pass => return gateway.restart(),
            Mode::CutAfter(_) => return,
        }
        let here = rustix::fs::CWD;
        rustix::fs::renameat_with(here, &medium, here, &away, rustix::fs::RenameFlags::EXCHANGE).unwrap();
    }

    fn received(&self, gateway: &Gateway) -> Messages {
        files(&gateway.path("medium/out"))
    }
}

// A folder has no peer that could fall silent or reject a message.
crate::contract!(contract, Some(Folder), outage, cut_in_mid_batch, restart);

#[test]
fn no_topic_or_payload_leads_outside_the_folder() {
    let gateway = forwarding("url: 'folder:a/b/out', name: '{{ topic }}/{{ text }}'");
    let mut sensor = Client::v3(gateway.port("mqtt"));
    let long = "x".repeat(300);
    for (topic, name) in [("../..", "../x"), ("/etc", "/y"), ("t", &long), (".hidden/./a\\b", ".."), ("t", "")] {
        sensor.publish(topic, name);
    }
    gateway.wait_for("/uplinks/up/queued", 0);
    let names: Vec<String> = files(&gateway.path("a")).into_iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["b/out/_/etc/_y", "b/out/_./_./_._x", "b/out/_hidden/_/a_b/_.", "b/out/t/_"]);
    assert!(gateway.ask("dead list up").contains("name too long"));

    for name in ["../{{ id }}", "/{{ id }}"] {
        gateway.write("bad.yaml", format!("uplinks: {{ up: {{ url: 'folder:out', name: '{name}' }} }}"));
        assert!(text(&output(&mut gateway.command("check -c bad.yaml"), b"").stderr).contains("start with a dot"));
    }
}

#[test]
fn message_never_replaces_another_of_the_same_name() {
    let gateway = forwarding("url: 'folder:out', name: latest.tif");
    publish(&gateway, &awkward_payloads());
    gateway.wait_for("/uplinks/up/delivered", awkward_payloads().len());
    let found = files(&gateway.path("out"));
    assert!(found.iter().all(|(name, _)| name.starts_with("latest.") && name.ends_with(".tif")));
    assert!(awkward_payloads().iter().all(|payload| found.iter().any(|(_, bytes)| bytes == payload)));
}

#[test]
fn file_has_its_name_only_once_it_is_synced() {
    need!("root", "strace");
    let mut gateway = forwarding("url: 'folder:out', name: '{{ id }}.tif'");
    gateway.wait_for("/uplinks/up/state", "online");
    let mut tracer = gateway.tamper("fsync", "delay_enter=60s");
    publish(&gateway, &[vec![7; 100_000]]);
    wait_until("the write", || !files(&gateway.path("out")).is_empty());
    assert!(files(&gateway.path("out"))[0].0.starts_with('.') && gateway.status()["uplinks"]["up"]["queued"] == 1);
    gateway.process().signal(rustix::process::Signal::KILL);
    tracer.kill();
    gateway.restart();
    gateway.wait_for("/uplinks/up/queued", 0);
    let found = files(&gateway.path("out"));
    assert!(found.len() == 1 && found[0].0.ends_with(".tif") && found[0].1 == [7; 100_000]);
}

#[test]
fn full_disk_costs_nothing_and_confirmed_files_outlive_a_power_cut() {
    let Some(disk) = Disk::new(16) else { return };
    let folder = disk.mount_point.join("out");
    let mut gateway = forwarding(&format!("url: 'folder://{}'", folder.display()));
    gateway.wait_for("/uplinks/up/state", "online");
    disk.fill();
    publish(&gateway, &readings(0..40));
    gateway.wait_for_log("make room");
    disk.unfill();
    gateway.wait_for("/uplinks/up/delivered", 40);
    disk.cut_power(&mut gateway);
    let found = files(&folder.join("km-142/track/7"));
    assert!(found.len() == 40 && readings(0..40).iter().all(|sent| found.iter().any(|(_, bytes)| bytes == sent)));
}

#[test]
fn doctor_does_not_make_the_folder() {
    let gateway = Gateway::prepare();
    gateway.configure("uplinks: { up: { url: 'folder:images' } }\nroutes: [{ match: '#', to: up }]");
    let said = text(&output(&mut gateway.command("doctor -c waystation.yaml"), b"").stdout);
    assert!(said.contains("folder:images") && said.contains("it can be written"), "{said}");
    assert!(!gateway.path("images").exists());
}
