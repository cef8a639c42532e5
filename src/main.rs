use std::process::ExitCode;

// It takes the place of `malloc`, for SQLite too. As a `global_allocator` it would be asked for aligned blocks, which is slower.
use mimalloc as _;

fn main() -> ExitCode {
    portaria::run()
}
