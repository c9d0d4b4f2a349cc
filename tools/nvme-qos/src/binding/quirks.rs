// SPDX-License-Identifier: GPL-2.0

//! Gives a drive under our driver the quirks that it has under the in-tree one.
//!
//! They become an entry for its PCI address in the parameter `quirks`. That entry stands before
//! the user's, which therefore win.

use super::{
    parameters::{Parameters, PCI},
    Remark,
};
use crate::{
    drive::{Drive, IN_TREE, OURS},
    host,
};
use anyhow::{anyhow, Result};
use nvme_spec::quirks::Quirks;

/// These concern what our driver never does, or what it does for every drive.
const NEEDLESS: [&str; 6] = [
    "none",
    "deallocate_zeroes",
    "ignore_dev_subnqn",
    "no_secondary_temp_thresh",
    "no_temp_thresh_change",
    "simple_suspend",
];

/// The words, `QUIRK` or `^QUIRK`, that a parameter `quirks` has for the PCI device `id`.
fn words_for(parameter: &str, id: (u16, u16)) -> Vec<&str> {
    let hex = |text: &str| u16::from_str_radix(text.to_lowercase().trim_start_matches("0x"), 16);
    let lists = parameter.split('-').filter_map(|entry| {
        let (vendor, rest) = entry.split_once(':')?;
        let (device, words) = rest.split_once(':')?;
        ((hex(vendor).ok()?, hex(device).ok()?) == id).then_some(words)
    });
    let words = lists.flat_map(|words| words.split(','));
    words.filter(|word| !word.is_empty()).collect()
}

/// The words of the entry that is on record for `drive`.
fn on_record(parameters: &Parameters, drive: &Drive) -> Vec<String> {
    let entry = parameters.record.quirks.get(&drive.address);
    let list = entry.and_then(|entry| entry.rsplit(':').next());
    let words = list.into_iter().flat_map(|list| list.split(','));
    words.map(String::from).collect()
}

/// Replaces the entry on record for `drive`.
fn put(parameters: &mut Parameters, drive: &Drive, words: &[String]) -> Result<()> {
    let before = parameters.text(OURS, "quirks").unwrap_or_default();
    let old = parameters.record.quirks.get(&drive.address);
    let new = (!words.is_empty()).then(|| format!("{}:{}", drive.address, words.join(",")));
    let is_kept = |entry: &&str| !entry.is_empty() && old.is_none_or(|old| old != entry);
    let kept = before.split('-').filter(is_kept);
    let entries: Vec<_> = new.as_deref().into_iter().chain(kept).collect();
    if entries.join("-") != before {
        parameters.set("quirks", &entries.join("-"))?;
    }
    match new {
        Some(new) => parameters.record.quirks.insert(drive.address.clone(), new),
        None => parameters.record.quirks.remove(&drive.address),
    };
    Ok(())
}

/// Adds a quirk for the next time that `drive` is bound.
pub fn add(parameters: &mut Parameters, drive: &Drive, quirk: &str) -> Result<()> {
    let mut words = on_record(parameters, drive);
    words.push(quirk.into());
    put(parameters, drive, &words)
}

/// For a drive that is about to be bound. What our own table says of it goes without remark.
pub fn inherit(parameters: &mut Parameters, drive: &Drive, remarks: &mut Vec<Remark>) {
    let (vendor, device) = drive.pci_id().unwrap_or_default();
    let given = parameters.text(PCI, "quirks").unwrap_or_default();
    let mut wanted = words_for(&given, (vendor, device));
    let in_force = match drive.is_under(IN_TREE) {
        true => host::read(drive.file("quirks")).unwrap_or_default(),
        // No driver tells, as between the two halves of a rebind.
        false => on_record(parameters, drive).join(" "),
    };
    for word in in_force.split_whitespace() {
        wanted.retain(|other| other.trim_start_matches('^') != word.trim_start_matches('^'));
        wanted.push(word);
    }

    let with = |list: &str| Quirks::of(vendor, device, list).ok();
    let mut words = Vec::new();
    for word in wanted {
        match with(&format!("{vendor:x}:{device:x}:{word}")) {
            None if word.starts_with('^') || NEEDLESS.contains(&word) => {}
            None => remarks.push(Remark::not_inherited(
                &format!("the quirk {word} of {}", drive.name),
                &anyhow!("{OURS} has no such quirk"),
            )),
            quirks if quirks == with("") => {}
            Some(_) => words.push(word.to_owned()),
        }
    }
    let what = format!("the quirks {} of {}", words.join(","), drive.name);
    match put(parameters, drive, &words) {
        Ok(()) if words.is_empty() => {}
        Ok(()) => remarks.push(Remark::inherited(&what)),
        Err(error) => remarks.push(Remark::not_inherited(&what, &error)),
    }
}
