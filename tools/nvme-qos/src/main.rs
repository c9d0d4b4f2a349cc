// SPDX-License-Identifier: GPL-2.0

//! The `nvme-qos` command.

fn main() -> std::process::ExitCode {
    nvme_qos::commands::main()
}
