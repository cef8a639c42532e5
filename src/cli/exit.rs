//! Exit codes. Scripts depend on the numbers, which docs/command-line.md lists.

use std::process::ExitCode;

use crate::config::Mistake;
use crate::remote::RemoteError;

pub const HELP: &str = "Exit codes: 0 done, 1 failed, 2 a mistake in the command or the configuration, \
    3 server unreachable, 4 key or permission refused, 5 not found, 6 limit or budget reached.";

enum Exit {
    Failed = 1,
    /// Also clap's, for a mistake in the arguments.
    Mistake = 2,
    Unreachable = 3,
    Refused = 4,
    NotFound = 5,
    OverLimit = 6,
}

pub fn code_of(error: &anyhow::Error) -> ExitCode {
    let exit = match error.downcast_ref() {
        Some(RemoteError::Unreachable { .. }) => Exit::Unreachable,
        Some(RemoteError::Answered { status, .. }) => match status.as_u16() {
            400 | 422 => Exit::Mistake,
            401 | 403 => Exit::Refused,
            404 => Exit::NotFound,
            413 | 429 => Exit::OverLimit,
            _ => Exit::Failed,
        },
        None if error.is::<Mistake>() => Exit::Mistake,
        None => Exit::Failed,
    };
    ExitCode::from(exit as u8)
}
