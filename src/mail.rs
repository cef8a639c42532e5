//! E-mail from Portaria itself. It never goes through a tenant's server, whose admin could then read an owner's link.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use secrecy::SecretString;

use crate::config::{Config, MailServer};
use crate::integrations::{Attempt, Letter};
use crate::store::Id;
use crate::tasks::Tasks;
use crate::{egress, prompts};

const PATIENCE: Duration = Duration::from_secs(20);
const WAITS: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(60)];

pub struct Mailer {
    server: MailServer,
    password: Option<SecretString>,
    public_url: String,
    tasks: Tasks,
}

impl Mailer {
    pub fn new(config: &Config, tasks: &Tasks) -> Result<Option<Arc<Self>>> {
        let Some(server) = config.sign_in.mail.clone() else { return Ok(None) };
        server.check(true).map_err(|cause| anyhow!(cause.replacen("smtp", "sign_in.mail", 1)))?;
        // Never the request's Host header, which would let anyone choose where a link leads.
        let url = config.server.public_url.as_ref().context("sign_in.mail needs server.public_url, for its links")?;
        let url = egress::parse_base_url(url).map_err(|cause| anyhow!("server.public_url: {cause}"))?;
        let (public_url, password) =
            (url.as_str().trim_end_matches('/').to_owned(), config.secrets.mail_password.clone());
        Ok(Some(Arc::new(Self { server, password, public_url, tasks: tasks.clone() })))
    }

    /// Returns at once, so that no reply's timing tells whether a message was sent. A template's first line is its subject.
    pub fn send(self: &Arc<Self>, to: String, template: &str, values: &[(&str, &str)]) {
        let (mailer, message) =
            (Arc::clone(self), prompts::fill(template, &[values, &[("url", &self.public_url)]].concat()));
        self.tasks.spawn_until_stopped(async move {
            let ((subject, text), id) = (message.split_once("\n\n").unwrap_or_default(), Id::new());
            for wait in WAITS.map(Some).into_iter().chain([None]) {
                let letter = Letter { id, to: &to, subject, text };
                match (mailer.server.send(letter, mailer.password.as_ref(), true, PATIENCE).await, wait) {
                    (Attempt::NotYet(_), Some(wait)) => tokio::time::sleep(wait).await,
                    (Attempt::NotYet(cause) | Attempt::Refused(cause) | Attempt::InDoubt(cause), _) => {
                        return tracing::error!("cannot send e-mail through sign_in.mail: {cause}");
                    }
                    (Attempt::Sent | Attempt::NoIntegration, _) => return,
                }
            }
        });
    }
}
