// SPDX-License-Identifier: GPL-2.0

//! Asynchronous Event Request.

use super::{Command, Description, Executed, Outcome, EVENT_REQUEST};
use crate::controller::events::MAX_REQUESTS;
use crate::controller::Controller;
use crate::entry::Entry;
use crate::status::demand;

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
