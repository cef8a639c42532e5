//! Drives the real binary over HTTP. With `PORTARIA_TEST_DATABASE_URL` set, each test gets a schema of its own
//! on that PostgreSQL server; otherwise it gets a SQLite file. README.md lists the variables for the other servers.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::print_stdout,
    clippy::disallowed_methods,
    reason = "test code"
)]

mod access;
mod agent;
mod approvals;
mod audio;
mod audit;
mod backup;
mod bad_input;
mod billing;
mod chat;
mod cli;
mod clients;
mod console;
mod conversations;
mod dialects;
mod doctor;
mod documents;
mod embedding_models;
mod embeddings;
mod equipment;
mod erasure;
mod eval;
mod export;
mod files;
mod flows;
mod formats;
mod idempotency;
mod imports;
mod index;
mod issuers;
mod ledger;
mod limits;
mod manual;
mod masking;
mod matrix;
mod native_providers;
mod nodes;
mod openapi;
mod operations;
mod outages;
mod packs;
mod privacy_policy;
mod provider_keys;
mod rag;
mod reconciling;
mod records;
mod releases;
mod retention;
mod routing;
mod row_security;
mod search;
mod sign_in;
mod start_up;
mod streaming;
mod support;
mod vaults;
mod vector_stores;
