// SPDX-License-Identifier: GPL-2.0

//! Namespaces that come, change and go.

use crate::state::controller::Controller;
use crate::state::notify;
use crate::storage::namespace::Namespace;
use ssd_model::profile;

fn check_shape(controller: &Controller, shape: &profile::Namespace) -> Result<(), String> {
    let checked = controller.profile.validate_namespace(shape);
    checked.map_err(|error| error.to_string())
}

/// The flash does not grow: for timing, a new namespace shares it with the first ones.
pub(super) fn add_namespace(
    controller: &mut Controller,
    shape: profile::Namespace,
) -> Result<(), String> {
    check_shape(controller, &shape)?;
    if controller.namespaces.contains_key(&shape.id) {
        return Err(format!("namespace {} exists already", shape.id));
    }
    let mut namespace = Namespace::new(&controller.profile, &shape, None);
    controller.namespaces_added += 1;
    namespace.generation = controller.namespaces_added;
    controller.namespaces.insert(shape.id, namespace);
    notify::report_namespace_change(controller, shape.id);
    Ok(())
}

pub(super) fn resize_namespace(
    controller: &mut Controller,
    id: u32,
    size: u64,
) -> Result<(), String> {
    let format = controller.existing_namespace(id)?.format;
    check_shape(
        controller,
        &profile::Namespace {
            id,
            size,
            block_size: format.block_size,
            metadata: format.metadata,
        },
    )?;
    if let Some(namespace) = controller.namespaces.get_mut(&id) {
        let resized = namespace.resize(size);
        resized.map_err(|error| format!("cannot grow the image file: {error}"))?;
    }
    notify::report_namespace_change(controller, id);
    Ok(())
}

pub(super) fn remove_namespace(controller: &mut Controller, id: u32) -> Result<(), String> {
    controller.existing_namespace(id)?;
    controller.namespaces.remove(&id);
    notify::report_namespace_change(controller, id);
    Ok(())
}
