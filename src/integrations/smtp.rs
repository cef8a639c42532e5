//! E-mail, through a tenant's server or the operator's.

use std::time::Duration;

use anyhow::{Context, Result};
use lettre::Message;
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{AsyncSmtpConnection, TlsParameters};
use lettre::transport::smtp::extension::ClientId;
use secrecy::{ExposeSecret, SecretString};
use tokio::time::timeout;

use super::Attempt;
use crate::config::{MailServer, Security};
use crate::egress;
use crate::store::Id;

pub struct Letter<'a> {
    pub id: Id,
    pub to: &'a str,
    pub subject: &'a str,
    pub text: &'a str,
}

impl MailServer {
    pub fn check(&self, allows_private: bool) -> Result<(), &'static str> {
        match () {
            () if self.from.parse::<Mailbox>().is_err() => Err("smtp.from: expected an e-mail address"),
            () if url::Host::parse(&self.host).is_err() => Err("smtp.host: expected a host's name"),
            () if !allows_private && self.host.parse().is_ok_and(|address| !egress::is_public(address)) => {
                Err("smtp.host: it is a private address")
            }
            () if self.security == Security::None && !allows_private => {
                Err("smtp.security: it must be starttls or tls")
            }
            () => Ok(()),
        }
    }

    pub async fn send(
        &self,
        letter: Letter<'_>,
        password: Option<&SecretString>,
        allows_private: bool,
        patience: Duration,
    ) -> Attempt {
        let message = match self.compose(&letter) {
            Ok(message) => message,
            Err(cause) => return Attempt::Refused(format!("the message cannot be written: {cause}")),
        };
        let mut connection = match timeout(patience, self.connect(password, allows_private)).await {
            Ok(Ok(connection)) => connection,
            Ok(Err(cause)) => return Attempt::NotYet(cause.to_string()),
            Err(_) => return Attempt::NotYet("the mail server did not answer".into()),
        };
        let attempt = match timeout(patience, connection.send(message.envelope(), &message.formatted())).await {
            Ok(Ok(_)) => Attempt::Sent,
            Ok(Err(error)) if error.is_transient() => Attempt::NotYet(error.to_string()),
            Ok(Err(error)) if error.is_permanent() || error.is_client() => Attempt::Refused(error.to_string()),
            Ok(Err(error)) => Attempt::InDoubt(error.to_string()),
            Err(_) => Attempt::InDoubt("the mail server did not say whether it took the message".into()),
        };
        let _ = timeout(Duration::from_secs(1), connection.quit()).await;
        attempt
    }

    fn compose(&self, letter: &Letter<'_>) -> Result<Message> {
        let from: Mailbox = self.from.parse()?;
        let message = Message::builder()
            .message_id(Some(format!("<{}@{}>", letter.id, from.email.domain())))
            .from(from)
            .to(Mailbox::new(None, letter.to.parse()?))
            .subject(letter.subject.split_whitespace().collect::<Vec<_>>().join(" "))
            .header(ContentType::TEXT_PLAIN);
        Ok(message.body(letter.text.to_owned())?)
    }

    async fn connect(&self, password: Option<&SecretString>, allows_private: bool) -> Result<AsyncSmtpConnection> {
        let port = self.port.unwrap_or(if self.security == Security::Tls { 465 } else { 587 });
        let addresses = egress::resolve_tenant_host(&self.host, port, allows_private).await?;
        let (hello, tls) = (ClientId::default(), || TlsParameters::new(self.host.clone()));
        let wrapped = (self.security == Security::Tls).then(tls).transpose()?;
        let mut connection = AsyncSmtpConnection::connect_tokio1(&addresses[..], None, &hello, wrapped, None).await?;
        if self.security == Security::Starttls {
            connection.starttls(tls()?, &hello).await?;
        }
        if let Some((username, password)) = self.username.clone().zip(password) {
            let credentials = Credentials::new(username, password.expose_secret().to_owned());
            // The server's own words could quote the password.
            connection.auth(DEFAULT_MECHANISMS, &credentials).await.context("the mail server refused the sign-in")?;
        }
        Ok(connection)
    }
}
