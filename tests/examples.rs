//! Every example, and every YAML block in the docs, passes `check` with its `tests`, and fits the schema.

use std::path::{Path, PathBuf};

use crate::support::{command, make_certs, output, run, text, waystation};

/// Checks YAML files against a schema, and prints what does not fit.
const VALIDATE: &str = "
import json, sys, jsonschema, yaml
validator = jsonschema.Draft7Validator(json.load(open(sys.argv[1])))
for path in sys.argv[2:]:
    for error in validator.iter_errors(json.loads(json.dumps(yaml.safe_load(open(path))))):
        print(path, list(error.absolute_path), error.message[:200])
";

fn files(folder: &Path, ending: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { files(&path, ending) } else { vec![path] })
        .filter(|path| path.to_str().unwrap().ends_with(ending))
        .collect()
}

/// Each with a name that says where it is from.
fn configurations() -> Vec<(String, String)> {
    let (root, read) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), |path: &PathBuf| std::fs::read_to_string(path).unwrap());
    let name = |path: &PathBuf, number: usize| {
        format!("{}-{number}.yaml", path.strip_prefix(&root).unwrap().to_str().unwrap().replace('/', "-"))
    };
    let pages =
        [files(&root.join("docs"), ".md"), files(&root.join("examples"), ".md"), vec![root.join("README.md")]].concat();
    let blocks = pages.iter().flat_map(|page| {
        let all: Vec<String> =
            read(page).split("```yaml\n").skip(1).map(|rest| rest.split("```").next().unwrap().into()).collect();
        (1..).zip(all).map(|(number, block)| (name(page, number), block))
    });
    files(&root.join("examples"), ".yaml").iter().map(|path| (name(path, 0), read(path))).chain(blocks).collect()
}

/// Makes the files that a configuration names and an operator would make.
fn furnish(folder: &Path, yaml: &str) {
    let words = yaml.split(|letter: char| letter.is_whitespace() || ",{}[]\"':".contains(letter));
    for word in words.filter(|word| !word.starts_with('/')) {
        let certificate = |name: &str| std::fs::read(folder.join("made/certs").join(name)).unwrap();
        let content = match word.rsplit_once('.') {
            Some((name, "pem")) if name.ends_with("ca") => certificate("ca.pem"),
            Some((_, "pem")) => certificate("localhost.pem"),
            Some((_, "key")) => certificate("localhost.key"),
            Some((_, "passwd" | "acl")) => Vec::new(),
            Some((_, "psk")) => "sensor:00112233445566778899aabbccddeeff\n".into(),
            Some((_, "secret")) => "0123456789abcdef0123456789abcdef\n".into(),
            _ => continue,
        };
        std::fs::create_dir_all(folder.join(word).parent().unwrap())
            .and_then(|()| std::fs::write(folder.join(word), content))
            .unwrap();
    }
}

#[test]
fn examples_and_blocks_pass_check_and_their_own_tests() {
    let (folder, mut failures, mut tested) = (tempfile::tempdir().unwrap(), String::new(), 0);
    make_certs(&folder.path().join("made"));
    for (name, yaml) in configurations() {
        furnish(folder.path(), &yaml);
        std::fs::write(folder.path().join(&name), &yaml).unwrap();
        let needed =
            yaml.split("${").skip(1).filter_map(|rest| rest.split('}').next()).filter(|name| !name.contains(':'));
        let mut check = waystation(&format!("check -c {name}"));
        let checked = output(check.current_dir(&folder).envs(needed.map(|name| (name, "7".repeat(64)))), b"");
        let faults = text(&checked.stderr);
        // A block may show an uplink without its routes.
        if !checked.status.success() || (!faults.is_empty() && yaml.contains("routes:")) {
            failures += &format!("{name}: {faults}\n");
        }
        tested += usize::from(!text(&checked.stdout).contains("Tests passed: 0"));
    }
    assert!(failures.is_empty() && tested >= 3, "{failures}");
}

#[test]
fn schema_allows_the_examples_and_finds_mistakes() {
    crate::need!("/usr/lib/python3/dist-packages/jsonschema", "/usr/lib/python3/dist-packages/yaml");
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("schema.json"), run(&mut waystation("schema"))).unwrap();
    let mistakes = [
        "uplinks: { a: { url: 'amqp://h', batch: 5 } }",
        "routes: [{ match: a, priority: urgent }]",
        "listeners: { a: { url: 'mqtt://h', poll: [] } }",
    ];
    let mistakes = (0..).zip(mistakes).map(|(number, yaml)| (format!("mistake{number}"), yaml.to_owned()));
    let mut validate = command("/usr/bin/python3 -c");
    validate.args([VALIDATE, "schema.json"]).current_dir(&folder);
    for (name, yaml) in configurations().into_iter().chain(mistakes) {
        std::fs::write(folder.path().join(&name), yaml).unwrap();
        validate.arg(name);
    }
    let faults = run(&mut validate);
    assert!(
        faults.lines().map(|line| line.split(' ').next().unwrap()).eq(["mistake0", "mistake1", "mistake2"]),
        "{faults}"
    );
}
