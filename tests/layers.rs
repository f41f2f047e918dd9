//! Imports run one way. This reads the `use` lines and `crate::` paths of the source, without its tests.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

/// Top first. A layer may import only those after it.
const ADAPTERS: [&str; 7] = ["compat", "fuzz", "protocols", "api", "net", "engine", "common"];
const GATEWAY: [&str; 9] = ["cli", "builder", "gateway", "runtime", "admin", "status", "fleet", "forwarder", "config"];

/// Modules whose files may import each other in a circle. Each is one type behind one set of locks, split by topic.
const ONE_TYPE: [(&str, &str); 3] = [("adapters", "engine::broker"), ("gateway", "fleet"), ("store", "")];

/// A path from the crate's root.
type Names = Vec<String>;

struct Crate {
    /// By module: what it imports.
    imports: BTreeMap<Names, Vec<Names>>,
}

fn folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

/// `a::{b, c::{self, d as e}}` gives `a::b`, `a::c` and `a::c::d`.
fn expand(tree: &str) -> Vec<Names> {
    let (mut paths, mut path, mut branches) = (Vec::new(), Names::new(), Vec::new());
    for piece in format!("{tree},").split_inclusive(['{', '}', ',']) {
        let (words, mark) = piece.split_at(piece.len() - 1);
        let words = words.split_whitespace().next().unwrap_or_default();
        path.extend(words.split("::").filter(|word| !word.is_empty()).map(String::from));
        if mark == "{" {
            branches.push(path.len());
            continue;
        }
        paths.extend((!words.is_empty()).then(|| path.clone()));
        if mark == "}" {
            branches.pop();
        }
        path.truncate(branches.last().copied().unwrap_or(0));
    }
    paths
}

/// The paths in a file that start with `crate`, `super` or `self`, or that it re-exports.
fn imports_of(module: &Names, source: &str) -> Vec<Names> {
    let source = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: String = source.lines().map(|line| line.split("//").next().unwrap().to_owned() + "\n").collect();
    let trees =
        code.split(" use ").flat_map(|part| part.split("\nuse ")).skip(1).map(|rest| rest.split(';').next().unwrap());
    let inline = code.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter));
    let inline =
        inline.filter(|path| (path.starts_with("crate::") || path.starts_with("super::")) && !path.ends_with(':'));
    let from_root = |path: Names| {
        path.into_iter().fold(module.clone(), |mut names, name| {
            match &*name {
                "crate" => names.clear(),
                "super" => drop(names.pop()),
                "self" => {}
                _ => names.push(name),
            }
            names
        })
    };
    trees.chain(inline).flat_map(expand).map(from_root).collect()
}

impl Crate {
    fn read(name: &str) -> Self {
        let (mut imports, mut paths) = (BTreeMap::new(), vec![(folder(name).join("src"), Names::new())]);
        while let Some((path, parent)) = paths.pop() {
            for path in std::fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()) {
                let (stem, mut module) = (path.file_stem().unwrap().to_str().unwrap(), parent.clone());
                module.extend((!["mod", "lib"].contains(&stem)).then(|| stem.to_owned()));
                match path.extension() {
                    _ if stem.ends_with("tests") || ["simulation", "bin"].contains(&stem) => {}
                    None => paths.push((path, module)),
                    Some(kind) if kind == "rs" => {
                        imports.insert(module.clone(), imports_of(&module, &std::fs::read_to_string(path).unwrap()));
                    }
                    Some(_) => {}
                }
            }
        }
        // A path that starts with another crate's name reads like one into a module that does not exist.
        let modules: BTreeSet<Names> = imports.keys().cloned().collect();
        for (module, paths) in &mut imports {
            paths.retain(|path| {
                !path.starts_with(module) || path.get(..=module.len()).is_some_and(|child| modules.contains(child))
            });
        }
        Self { imports }
    }

    /// The module that defines what a path names, through any re-exports.
    fn home(&self, path: &[String]) -> Names {
        let len = (0..=path.len()).rfind(|len| self.imports.contains_key(&path[..*len])).unwrap();
        let exported = |other: &&Names| other.last() == path.get(len) && other[..] != path[..=len];
        let export = self.imports[&path[..len]].iter().filter(|_| len < path.len()).find(exported);
        export.map_or_else(|| path[..len].into(), |export| self.home(export))
    }

    /// Each import as `from` and `to`.
    fn each(&self) -> impl Iterator<Item = (&Names, &Names)> {
        self.imports.iter().flat_map(|(from, paths)| paths.iter().map(move |to| (from, to)))
    }

    fn upward_imports(&self, layers: &[&str]) -> Vec<String> {
        let rank = |path: &Names| {
            layers.iter().position(|layer| path[0] == *layer).unwrap_or_else(|| panic!("{path:?} is in no layer"))
        };
        let is_upward = |(from, to): &(&Names, &Names)| !from.is_empty() && rank(&self.home(to)) < rank(from);
        self.each().filter(is_upward).map(describe).collect()
    }

    /// Imports between sibling modules that lead back to where they start. A module counts with all that is inside it.
    fn circles(&self) -> BTreeSet<(Names, Names)> {
        let between_siblings = |(from, to): (&Names, &Names)| {
            let to = self.home(to);
            let fork = from.iter().zip(&to).position(|(one, other)| one != other)?;
            Some((from[..=fork].to_vec(), to[..=fork].to_vec()))
        };
        let edges: BTreeSet<(Names, Names)> = self.each().filter_map(between_siblings).collect();
        let leads_back = |(start, next): &&(Names, Names)| {
            let (mut seen, mut open) = (BTreeSet::new(), vec![next]);
            while let Some(module) = open.pop() {
                open.extend(edges.iter().filter(|(from, to)| from == module && seen.insert(to)).map(|(_, to)| to));
            }
            seen.contains(start)
        };
        edges.iter().filter(leads_back).cloned().collect()
    }
}

fn describe((from, to): (&Names, &Names)) -> String {
    format!("{} -> {}", from.join("::"), to.join("::"))
}

#[test]
fn layers_import_only_downward() {
    assert_eq!(Crate::read("adapters").upward_imports(&ADAPTERS), [""; 0]);
    assert_eq!(Crate::read("gateway").upward_imports(&GATEWAY), [""; 0]);
}

#[test]
fn protocol_uses_the_engine_through_the_api_and_another_protocol_only_if_its_feature_says_so() {
    let manifest = std::fs::read_to_string(folder("adapters/Cargo.toml")).unwrap();
    let carries = |one: &str, other: &str| {
        let start = format!("{} = [", one.replace('_', "-"));
        one == other || manifest.lines().any(|line| line.starts_with(&start) && line.contains(&format!("\"{other}\"")))
    };
    let is_forbidden = |(from, to): &(&Names, &Names)| match (&from[..], &to[..]) {
        ([layer, _, ..], [other, ..]) if layer == "protocols" && other == "engine" => true,
        ([layer, one, ..], [same, other, ..]) if layer == "protocols" && same == layer => !carries(one, other),
        _ => false,
    };
    assert_eq!(Crate::read("adapters").each().filter(is_forbidden).map(describe).collect::<Vec<String>>(), [""; 0]);
}

#[test]
fn modules_do_not_import_each_other_in_circles() {
    let mut circles = Vec::new();
    for name in ["store", "adapters", "gateway"] {
        let is_allowed = |module: &Names| ONE_TYPE.contains(&(name, &module[..module.len() - 1].join("::")));
        let found = Crate::read(name).circles().into_iter().filter(|(from, _)| !is_allowed(from));
        circles.extend(found.map(|(from, to)| format!("{name}: {}", describe((&from, &to)))));
    }
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn circle_and_upward_import_are_found_through_a_re_export() {
    let files = [
        ("", "\npub use self::top::Name;"),
        ("top", "\nuse super::{low::{self, Other}};"),
        ("low", "fn f(_: crate::Name) {}"),
    ];
    let read = |(name, source): (&str, &str)| {
        let module: Names = name.split_whitespace().map(String::from).collect();
        (module.clone(), imports_of(&module, source))
    };
    let tangled = Crate { imports: files.map(read).into() };
    assert_eq!(tangled.upward_imports(&["top", "low"]), ["low -> Name"]);
    assert_eq!(tangled.circles().len(), 2);
}
