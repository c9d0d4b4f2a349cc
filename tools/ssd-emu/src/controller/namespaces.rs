// SPDX-License-Identifier: GPL-2.0

//! Finding the namespace of a command, and namespaces that come, change and go.

use super::Controller;
use crate::entry::Entry;
use crate::status::{Failure, Status};
use crate::storage::Namespace;
use ssd_model::profile::{self, Identifiers, Profile};
use std::collections::BTreeMap;
use std::fs::File;

/// A hash that is the same in every build (128-bit FNV-1a), for identifiers.
pub fn fingerprint(bytes: &[u8]) -> u128 {
    const BASIS: u128 = 0x6c62272e_07bb0142_62b82175_6295c58d;
    const PRIME: u128 = (1 << 88) | 0x13b;
    let step = |hash: u128, &byte| (hash ^ u128::from(byte)).wrapping_mul(PRIME);
    bytes.iter().fold(BASIS, step)
}

pub(super) fn lay_out(profile: &Profile, images: Vec<File>) -> BTreeMap<u32, Namespace> {
    let (mut images, mut offset) = (images.into_iter(), 0);
    let place = |shape: &profile::Namespace| {
        let mut namespace = Namespace::new(profile, shape, images.next());
        namespace.flash_offset = offset;
        offset += shape.size;
        (shape.id, namespace)
    };
    profile.namespaces.iter().map(place).collect()
}

impl Controller {
    pub(crate) fn active_namespace(&self, nsid: u32) -> Option<&Namespace> {
        let namespace = self.namespaces.get(&nsid);
        namespace.filter(|_| self.namespaces_are_active())
    }

    /// A violation, unless the namespace has changed behind the host's back.
    pub(crate) fn blame(&self, nsid: u32, status: Status, what: String) -> Failure {
        match self.reshaped.contains(&nsid) {
            true => status.into(),
            false => status.violation(what),
        }
    }

    pub(crate) fn is_valid_nsid(&self, nsid: u32) -> bool {
        (1..=self.profile.controller.max_namespaces).contains(&nsid)
    }

    /// The namespace that an I/O command is for.
    pub(crate) fn namespace(&self, entry: &Entry) -> Result<&Namespace, Failure> {
        let nsid = entry.nsid();
        self.active_namespace(nsid).ok_or_else(|| {
            let status = match self.is_valid_nsid(nsid) {
                true => Status::INVALID_FIELD,
                false => Status::INVALID_NAMESPACE,
            };
            self.blame(nsid, status, format!("there is no namespace {nsid}"))
        })
    }

    /// For use after [`Controller::namespace`] has found it.
    pub(crate) fn namespace_mut(&mut self, entry: &Entry) -> Result<&mut Namespace, Status> {
        let namespace = self.namespaces.get_mut(&entry.nsid());
        namespace.ok_or(Status::INVALID_NAMESPACE)
    }

    /// The bytes from which a namespace's EUI-64, NGUID and UUID are cut.
    pub(crate) fn identifier(&self, nsid: u32, namespace: &Namespace) -> Option<[u8; 16]> {
        let (serial, generation) = (&self.profile.controller.serial, namespace.generation);
        let name = match self.profile.controller.identifiers {
            Identifiers::None => return None,
            Identifiers::Bogus => "the same everywhere".into(),
            Identifiers::Unique => format!("{nsid} {generation} {serial} of ssd-emu"),
        };
        Some(fingerprint(name.as_bytes()).to_le_bytes())
    }

    pub(crate) fn existing_namespace(&self, nsid: u32) -> Result<&Namespace, String> {
        let namespace = self.namespaces.get(&nsid);
        namespace.ok_or(format!("there is no namespace {nsid}"))
    }

    fn check_shape(&self, shape: &profile::Namespace) -> Result<(), String> {
        let checked = self.profile.validate_namespace(shape);
        checked.map_err(|error| error.to_string())
    }

    /// The flash does not grow: for timing, a new namespace shares it with the first ones.
    pub(crate) fn add_namespace(&mut self, shape: profile::Namespace) -> Result<(), String> {
        self.check_shape(&shape)?;
        if self.namespaces.contains_key(&shape.id) {
            return Err(format!("namespace {} exists already", shape.id));
        }
        let mut namespace = Namespace::new(&self.profile, &shape, None);
        self.namespaces_added += 1;
        namespace.generation = self.namespaces_added;
        self.namespaces.insert(shape.id, namespace);
        self.announce_namespace_change(shape.id);
        Ok(())
    }

    pub(crate) fn resize_namespace(&mut self, id: u32, size: u64) -> Result<(), String> {
        let format = self.existing_namespace(id)?.format;
        self.check_shape(&profile::Namespace {
            id,
            size,
            block_size: format.block_size,
            metadata: format.metadata,
        })?;
        if let Some(namespace) = self.namespaces.get_mut(&id) {
            let resized = namespace.resize(size);
            resized.map_err(|error| format!("cannot grow the image file: {error}"))?;
        }
        self.announce_namespace_change(id);
        Ok(())
    }

    pub(crate) fn remove_namespace(&mut self, id: u32) -> Result<(), String> {
        self.existing_namespace(id)?;
        self.namespaces.remove(&id);
        self.announce_namespace_change(id);
        Ok(())
    }
}
