// SPDX-License-Identifier: GPL-2.0

//! The requests of the control socket.

use super::fault_spec::KINDS;
use super::options::{split_word, Options};
use super::{inject, namespaces, snapshot};
use crate::state::controller::Controller;
use serde_json::{json, Value};
use ssd_model::profile::units::{Count, Size};
use ssd_model::profile::{printable, Namespace};

const REQUESTS: &str = "stats, fault SPEC, clear, violations, clear-violations, slow factor=N, \
    namespace add|resize|remove id=N [size=SIZE]";

pub(crate) fn answer(controller: &mut Controller, request: &str) -> Value {
    match dispatch(controller, request) {
        Ok(mut reply) => {
            reply["ok"] = true.into();
            reply
        }
        Err(cause) => json!({"ok": false, "error": printable(&cause)}),
    }
}

fn dispatch(controller: &mut Controller, request: &str) -> Result<Value, String> {
    let (verb, rest) = split_word(request);
    let no_options = || Options::parse(rest)?.finish();
    match verb.as_str() {
        "stats" => no_options().map(|()| snapshot::snapshot(controller)),
        "fault" => inject::inject(controller, rest.parse()?).map(|()| json!({})),
        "clear" => {
            no_options()?;
            inject::clear_faults(controller);
            Ok(json!({}))
        }
        "violations" | "clear-violations" => {
            no_options()?;
            let counters = &mut controller.counters;
            let reply = json!({"violations": counters.violations, "log": counters.violation_log});
            if verb == "clear-violations" {
                counters.violations = 0;
                counters.violation_log.clear();
            }
            Ok(reply)
        }
        "slow" => {
            let mut options = Options::parse(rest)?;
            let factor = options.need::<Count, u64>("factor")?;
            options.finish()?;
            controller.slow_down(factor).map(|()| json!({}))
        }
        "namespace" => change_namespace(controller, rest).map(|()| json!({})),
        "help" => Ok(json!({"requests": REQUESTS, "faults": KINDS})),
        _ => Err(format!("unknown request '{verb}'; there are {REQUESTS}")),
    }
}

fn change_namespace(controller: &mut Controller, request: &str) -> Result<(), String> {
    let (action, rest) = split_word(request);
    if !["add", "resize", "remove"].contains(&action.as_str()) {
        return Err(format!("'{action}' is not add, resize or remove"));
    }
    let mut options = Options::parse(rest)?;
    let id = options.need::<Count, u32>("id")?;
    match action.as_str() {
        "add" => {
            let mut shape = Namespace::with_id(id);
            for key in ["size", "block_size", "metadata"] {
                if let Some(text) = options.text(key) {
                    shape.set(key, &text).map_err(|error| error.to_string())?;
                }
            }
            options.finish()?;
            namespaces::add_namespace(controller, shape)
        }
        "resize" => {
            let size = options.need::<Size, u64>("size")?;
            options.finish()?;
            namespaces::resize_namespace(controller, id, size)
        }
        _ => {
            options.finish()?;
            namespaces::remove_namespace(controller, id)
        }
    }
}
