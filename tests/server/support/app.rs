//! A running `portaria serve`, with a stand-in provider behind it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use futures_util::TryStreamExt;
use object_store::ObjectStore;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::database::TestDatabase;
use super::services::S3;
use super::{Provider, Tenant, User, eventually, json};

pub const ROOT_KEY: &str = "the-root-key-of-this-test-server";
/// The developer's own must not reach the server under test.
const OWN_VARIABLES: [&str; 12] = [
    "PORTARIA_",
    "OPENAI_",
    "ANTHROPIC_",
    "GEMINI_",
    "GOOGLE_",
    "AZURE_",
    "VAULT_",
    "AWS_",
    "STRIPE_",
    "OTEL_",
    "QDRANT_",
    "RUST_LOG",
];

#[derive(Default)]
pub struct Builder {
    provider: Option<Provider>,
    embeddings: bool,
    bare: bool,
    embedded: bool,
    config: String,
    env: Vec<(String, OsString)>,
    args: Vec<OsString>,
}

impl Builder {
    pub fn provider(self, provider: Provider) -> Self {
        Self { provider: Some(provider), ..self }
    }

    /// With the real embedding model, which the first run downloads.
    pub fn embeddings(self) -> Self {
        Self { embeddings: true, ..self }
    }

    /// With no root key and no provider in the environment.
    pub fn bare(self) -> Self {
        Self { bare: true, ..self }
    }

    /// On SQLite and local files, whatever servers the environment names.
    pub fn embedded(self) -> Self {
        Self { embedded: true, ..self }
    }

    pub fn config(self, toml: &str) -> Self {
        Self { config: toml.into(), ..self }
    }

    pub fn env(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    pub fn docs(mut self, folder: &Path) -> Self {
        self.args.extend(["--docs".into(), folder.into()]);
        self
    }

    pub async fn start(mut self) -> TestApp {
        let folder = tempfile::tempdir().unwrap();
        let provider = self.provider.take().unwrap_or_else(Provider::echo);
        let data = folder.path().join("data");
        let (database, s3) = match self.embedded {
            true => (TestDatabase::sqlite(&data), None),
            false => (TestDatabase::create(&data).await, S3::create().await),
        };
        fs::write(
            folder.path().join("portaria.toml"),
            format!("embeddings.enabled = {}\n{}", self.embeddings, self.config),
        )
        .unwrap();
        let mut env: Vec<(String, OsString)> =
            Vec::from_iter(database.postgres_url().map(|url| ("PORTARIA_DATABASE_URL".into(), url.into())));
        env.extend(s3.iter().flat_map(S3::variables).map(|(name, value)| (name.into(), value.into())));
        env.extend(
            std::env::var_os("PORTARIA_TEST_REDIS_URL")
                .filter(|_| !self.embedded)
                .map(|url| ("PORTARIA_REDIS_URL".into(), url)),
        );
        if !self.bare {
            let set = [
                ("PORTARIA_ROOT_KEY", ROOT_KEY),
                ("OPENAI_API_KEY", Provider::MANAGED_KEY),
                ("OPENAI_BASE_URL", &provider.url),
            ];
            env.extend(set.map(|(name, value)| (name.into(), value.into())));
        }
        env.extend(self.env);
        let mut app = TestApp {
            url: String::new(),
            banner: String::new(),
            provider,
            database,
            env,
            args: self.args,
            server: None,
            s3,
            owns_database: true,
            folder,
        };
        app.launch().await;
        app
    }
}

pub struct TestApp {
    pub url: String,
    /// What the latest start printed.
    pub banner: String,
    pub provider: Provider,
    pub database: TestDatabase,
    env: Vec<(String, OsString)>,
    args: Vec<OsString>,
    server: Option<Child>,
    pub s3: Option<S3>,
    owns_database: bool,
    folder: TempDir,
}

impl TestApp {
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub async fn start() -> Self {
        Self::builder().start().await
    }

    /// A server and one tenant on it.
    pub async fn with_tenant(provider: Provider) -> (Self, Tenant) {
        let app = Self::builder().provider(provider).start().await;
        let tenant = app.tenant().await;
        (app, tenant)
    }

    /// Another server on the same database, with a data folder of its own. Drop it first.
    pub async fn second_node(&self) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::copy(self.config_file(), folder.path().join("portaria.toml")).unwrap();
        let (provider, database, s3) = (self.provider.clone(), self.database.clone(), self.s3.clone());
        let mut node = Self {
            url: String::new(),
            banner: String::new(),
            provider,
            database,
            env: self.env.clone(),
            args: Vec::new(),
            server: None,
            s3,
            owns_database: false,
            folder,
        };
        node.set_env("PORTARIA_MASTER_KEY", fs::read_to_string(self.data_dir().join("master.key")).unwrap());
        if node.s3.is_none() {
            node.set_env("PORTARIA_BLOB_URL", format!("file://{}", self.data_dir().join("blobs").display()));
        }
        node.launch().await;
        node
    }

    /// Their paths, on S3 or in the data folder.
    pub async fn stored_files(&self) -> Vec<String> {
        let store: Box<dyn ObjectStore> = match &self.s3 {
            Some(s3) => Box::new(object_store::prefix::PrefixStore::new(s3.store(), &*s3.prefix)),
            None => {
                Box::new(object_store::local::LocalFileSystem::new_with_prefix(self.data_dir().join("blobs")).unwrap())
            }
        };
        store.list(None).map_ok(|file| file.location.to_string()).try_collect().await.unwrap()
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("portaria.toml")
    }

    /// Runs `portaria ARGS`. Gives what it printed, or its error.
    pub async fn run(&self, args: &[&str]) -> Result<String, String> {
        let words = if args[0] == "audit" { 2 } else { 1 };
        let mut command = self.command(&args[..words].join(" "));
        command.args(&args[words..]);
        let output = tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap();
        let [printed, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        if output.status.success() { Ok(printed) } else { Err(error) }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.server.as_ref().unwrap())
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// `portaria SUBCOMMAND` on this installation.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_portaria"));
        for (name, _) in
            std::env::vars().filter(|(name, _)| OWN_VARIABLES.iter().any(|prefix| name.starts_with(prefix)))
        {
            command.env_remove(name);
        }
        command.current_dir(self.folder.path()).envs(self.env.clone()).args(subcommand.split(' ')).args([
            "--data-dir",
            "data",
            "--config",
            "portaria.toml",
        ]);
        command
    }

    pub fn set_env(&mut self, name: &str, value: impl Into<OsString>) {
        self.env.push((name.into(), value.into()));
    }

    /// The same address after a restart, so that clients made before it still work.
    pub async fn launch(&mut self) {
        let (stdout, log) = (
            self.folder.path().join("stdout"),
            File::options().create(true).append(true).open(self.folder.path().join("log")),
        );
        let address = self.url.split_once("://").map_or("127.0.0.1:0", |(_, address)| address);
        let mut command = self.command("serve");
        command
            .args(["--listen", address])
            .args(&self.args)
            .stdout(File::create(&stdout).unwrap())
            .stderr(log.unwrap());
        self.server = Some(command.spawn().unwrap());
        self.banner = eventually("the server prints its example", async || {
            assert!(self.server.as_mut().unwrap().try_wait().unwrap().is_none(), "the server stopped");
            Some(fs::read_to_string(&stdout).unwrap()).filter(|banner| banner.contains("curl "))
        })
        .await;
        self.url = self.banner.split_whitespace().find(|word| word.contains("://")).unwrap().to_owned();
    }

    pub async fn restart(&mut self) {
        self.stop();
        self.launch().await;
    }

    /// Restarts it with its clock this far ahead of the real one.
    pub async fn move_clock(&mut self, days: f64) {
        self.set_env("PORTARIA_TEST_CLOCK_AHEAD_SECONDS", ((days * 86_400.0) as i64).to_string());
        self.restart().await;
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn kill(&mut self) {
        let mut server = self.server.take().unwrap();
        server.kill().unwrap();
        server.wait().unwrap();
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.server.take().unwrap().wait().unwrap().success());
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Whether `text` can be read in the log, the data folder or the database.
    pub async fn leaks(&self, text: &str) -> bool {
        let files = walkdir::WalkDir::new(self.folder.path())
            .into_iter()
            .flatten()
            .filter(|entry| entry.file_name() != "stdout");
        let mut contents = files.filter_map(|entry| fs::read(entry.path()).ok());
        contents.any(|content| memchr::memmem::find(&content, text.as_bytes()).is_some())
            || self.database.holds(text).await
    }

    pub fn user(&self, key: &str) -> User {
        User::new(&self.url, key)
    }

    pub fn root(&self) -> User {
        self.user(ROOT_KEY)
    }

    /// A key that the banner shows, by the words before it.
    pub fn printed_key(&self, label: &str) -> Option<String> {
        Some(
            self.banner
                .lines()
                .find(|line| line.trim_start().starts_with(label))?
                .split_whitespace()
                .last()?
                .to_owned(),
        )
    }

    pub async fn tenant(&self) -> Tenant {
        self.tenant_of_type("business").await
    }

    pub async fn tenant_of_type(&self, kind: &str) -> Tenant {
        let new =
            json!({"name": "Farol", "type": kind, "owner_email": "owner@farol.example", "legal_basis": "contract"});
        let created = self.root().post("/admin/tenants", new).await.ok();
        let mut owner = self.user(created["owner_key"].as_str().unwrap());
        owner.id = created["owner_id"].clone();
        Tenant { id: created["id"].as_str().unwrap().to_owned(), owner, root: self.root() }
    }
}

/// Every test also checks that shutdown is clean, that nothing panicked and that the ledger adds up.
impl Drop for TestApp {
    fn drop(&mut self) {
        let failed = std::thread::panicking();
        match self.server {
            Some(_) if failed => self.kill(),
            Some(_) => self.stop(),
            None => {}
        }
        let (database, owns_database) = (self.database.clone(), self.owns_database);
        let audit = async move {
            if !owns_database {
                return (0, 0);
            }
            let drift = "(SELECT tenant_id, input_tokens + output_tokens AS tokens, COALESCE(cost_picos, 0) AS cost FROM usage_events
                UNION ALL SELECT tenant_id, -input_tokens - output_tokens, -cost_micros * 1000000 - cost_picos FROM quota_state WHERE span = 'month') AS both_sides
                GROUP BY tenant_id HAVING SUM(tokens) <> 0 OR SUM(cost) <> 0";
            let drift = &format!("(SELECT tenant_id FROM {drift}) AS drifting");
            let found =
                if failed { (0, 0) } else { (database.count("reservations").await, database.count(drift).await) };
            database.remove().await;
            found
        };
        let found = std::thread::spawn(|| {
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(audit)
        })
        .join();
        if failed {
            return println!("--- the server's log ---\n{}", self.log());
        }
        assert_eq!(found.unwrap(), (0, 0), "open reservations, and counters that differ from the usage rows");
        assert!(!self.log().contains("panicked"), "{}", self.log());
    }
}
