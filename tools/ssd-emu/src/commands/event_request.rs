// SPDX-License-Identifier: GPL-2.0

//! Asynchronous Event Request.

use super::command::{Command, Description, Executed};
use crate::constants::entry::Entry;
use crate::constants::ids::EVENT_REQUEST;
use crate::constants::status::demand;
use crate::state::controller::Controller;
use crate::state::events::MAX_REQUESTS;
use crate::state::outcome::Outcome;

pub(super) struct EventRequest;

impl Command for EventRequest {
    fn describe(&self) -> Description {
        Description(EVENT_REQUEST, "async-event", 0)
    }

    fn execute(&self, controller: &mut Controller, _entry: &Entry) -> Executed {
        let session = &mut controller.session;
        let admin = session.in_flight.iter().filter(|other| other.queue == 0);
        let requests = admin.filter(|other| other.entry.opcode() == EVENT_REQUEST);
        demand!(
            requests.count() < MAX_REQUESTS,
            TOO_MANY_EVENT_REQUESTS,
            "{MAX_REQUESTS} event requests are outstanding already"
        );
        let event = session.events.next();
        Ok(event.map_or(Outcome::held(), Outcome::with_result))
    }
}
