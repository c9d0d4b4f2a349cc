// SPDX-License-Identifier: GPL-2.0

//! Tells a unit that was named by mistake from one that is only stopped, and finds the one meant.

use super::properties::Properties;
use crate::host::{entries, name_of, Host};
use anyhow::{bail, Result};

/// How many units an error names.
const MOST_NAMED: usize = 8;

/// The settings that name a file without which a service does not start.
const NEEDS: [&str; 4] = [
    "PathExists",
    "PathIsDirectory",
    "FileNotEmpty",
    "DirectoryNotEmpty",
];

/// `postgresql@17-main.service` less its type.
fn stem(name: &str) -> &str {
    name.strip_suffix(".service").unwrap_or(name)
}

/// Ends an error with the nearest of `candidates`.
fn suggest(name: &str, mut candidates: Vec<String>) -> String {
    candidates.sort_by_cached_key(|each| {
        (
            strsim::damerau_levenshtein(stem(each), stem(name)),
            each.clone(),
        )
    });
    candidates.dedup();
    candidates.truncate(MOST_NAMED);
    match candidates.is_empty() {
        true => "see `systemctl list-units --all`.".into(),
        false => format!("did you mean {}?", candidates.join(" or ")),
    }
}

/// The instances in use of the template that `name` has, or is named after.
fn instances(host: &Host, name: &str) -> Vec<String> {
    let template = stem(name).split('@').next().unwrap_or(name);
    let loaded = Properties::of(host, &format!("{template}@*.service")).unwrap_or_default();
    let used = loaded.iter().filter(|unit| unit.is_in_use());
    used.map(|unit| unit.id().into()).collect()
}

/// What to try in the place of a template.
pub fn instead_of_template(host: &Host, name: &str) -> String {
    suggest(name, instances(host, name))
}

/// What to try in the place of a name that systemd does not know.
pub fn instead_of_unknown(host: &Host, name: &str) -> String {
    let typed = stem(name).to_lowercase();
    let is_near = |each: &String| {
        (strsim::damerau_levenshtein(stem(each), &typed) <= 2 || each.starts_with(&typed))
            && each.ends_with(".service")
            && stem(each) != stem(name)
            && !each.contains('@')
    };
    // `systemctl list-unit-files` would keep systemd busy with the state of each.
    let files = ["/etc", "/run", "/usr/lib"]
        .iter()
        .flat_map(|top| entries(host.path(format!("{top}/systemd/system"))));
    let mut candidates: Vec<_> = files.map(|file| name_of(&file)).filter(is_near).collect();
    candidates.extend(instances(host, name));
    suggest(name, candidates)
}

/// What to try in the place of a unit that has no processes of its own.
fn instead_of_empty(host: &Host, unit: &Properties) -> String {
    let mut candidates = instances(host, unit.id());
    candidates.extend(unit.members().map(String::from));
    suggest(unit.id(), candidates)
}

/// An instance's name as `%I` gives it.
fn unescape(instance: &str) -> String {
    let text = instance.replace('-', "/");
    let mut parts = text.split("\\x");
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let (code, rest) = part.split_at_checked(2).unwrap_or(("", part));
        bytes.extend(u8::from_str_radix(code, 16).ok());
        bytes.extend(rest.bytes());
    }
    String::from_utf8_lossy(&bytes).into()
}

/// The files that the template demands of this very instance, such as its configuration.
fn needed_files(host: &Host, name: &str, instance: &str) -> Vec<String> {
    let needed = |line: &str| {
        let (key, path) = line.split_once('=')?;
        let (key, path) = (key.trim(), path.trim());
        let test = key.strip_prefix("Assert").or(key.strip_prefix("Condition"));
        let is_need = key == "EnvironmentFile" || test.is_some_and(|test| NEEDS.contains(&test));
        let own = path
            .replace("%i", instance)
            .replace("%I", &unescape(instance));
        (is_need && own != path && own.starts_with('/') && !own.contains(['%', '*'])).then_some(own)
    };
    let text = host.run("systemctl", &["cat", "--", name]);
    text.unwrap_or_default()
        .lines()
        .filter_map(needed)
        .collect()
}

/// systemd forgets an instance that has stopped, but the journal does not.
fn has_run(host: &Host, name: &str) -> bool {
    let unit = format!("UNIT={name}");
    let started = [&unit, "_PID=1", "JOB_TYPE=start", "JOB_RESULT=done"];
    let arguments = [&["--quiet", "--lines=1", "--output=cat"][..], &started].concat();
    // A start that a condition has skipped is "done" as well.
    host.run("journalctl", &arguments)
        .is_ok_and(|entry| !entry.trim().is_empty() && !entry.contains("skipped"))
}

/// Fails if `unit` was probably not meant. Returns a warning if there is no telling.
pub fn check(host: &Host, unit: &Properties) -> Result<Option<String>> {
    let name = unit.id();
    if unit.is_empty_service() || name.ends_with(".target") {
        bail!(
            "{name} runs no program of its own, so its class would reach nothing; {}",
            instead_of_empty(host, unit)
        );
    }
    let parts = name
        .strip_suffix(".service")
        .and_then(|stem| stem.split_once('@'));
    let Some((_, instance)) = parts.filter(|_| !unit.is_in_use()) else {
        return Ok(None);
    };
    let files = needed_files(host, name, instance);
    if files.iter().any(|file| host.path(file).exists()) || has_run(host, name) {
        return Ok(None);
    }
    let others = instances(host, name);
    let cause = match files.first() {
        Some(file) => format!("{name} cannot start, as there is no {file}"),
        None => format!("{name} is not enabled and has no record of running"),
    };
    if files.is_empty() && others.is_empty() {
        return Ok(Some(format!("{cause}; check its spelling")));
    }
    bail!(
        "{cause}; {} If it is yet to be set up, add --force",
        suggest(name, others)
    )
}
