//! Reminders for charges that are due.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::rounded;
use super::settings::{Settings, Tongue};
use crate::access::Verb;
use crate::error::ApiError;
use crate::integrations::{Channel, Parcel};
use crate::packs::Fields;
use crate::packs::values::{self, invalid};
use crate::prompts;
use crate::records::Records;
use crate::records::desk::Desk;
use crate::records::listing::{self, Listing};
use crate::records::order::{Order, Outcome};
use crate::records::record::Record;
use crate::records::selection::Selection;
use crate::records::work::Work;
use crate::store::{Id, Timestamp, days};
use crate::tenants;

const MOST_IN_A_CALL: usize = 100;

/// What a reminder must state, as it is to be written.
struct Facts {
    invoice: String,
    amount: String,
    due: String,
    client: String,
    days_late: i64,
}

impl Facts {
    fn of(charge: &Record, tongue: Tongue) -> Self {
        let (due, today) = (charge.date("vencimento").unwrap_or_default(), Timestamp::now().date());
        Self {
            invoice: charge.text("fatura_ref").to_owned(),
            amount: tongue.amount(charge.cents("valor")),
            due: tongue.date(due),
            client: charge.text("cliente_ref").to_owned(),
            days_late: (today - due).num_days(),
        }
    }

    fn fill(&self, template: &str, more: &[(&str, &str)]) -> String {
        let late = self.days_late.to_string();
        let own = [
            ("fatura_ref", &self.invoice),
            ("valor", &self.amount),
            ("vencimento", &self.due),
            ("cliente_ref", &self.client),
            ("days_late", &late),
        ];
        prompts::fill(template, &[&own.map(|(name, value)| (name, value.as_str())), more].concat())
    }

    /// Falls for each fact that is missing, for figures or links that the tenant's template does not have, and with
    /// the age of the debt.
    fn confidence_in(&self, message: &str, template: &str) -> f64 {
        let stated =
            [&self.invoice, &self.amount, &self.due].iter().filter(|fact| message.contains(fact.as_str())).count();
        let late = self.days_late.to_string();
        let known: HashSet<_> = particulars(template).chain([late.as_str()]).collect();
        let adds = particulars(message).any(|word| !known.contains(word)) || message.contains(['[', '{']);
        (0.25 + 0.25 * stated as f64)
            * if adds { 0.5 } else { 1.0 }
            * (1.0 - 0.4 * self.days_late.min(365) as f64 / 365.0)
    }
}

/// The words that are figures, links or addresses.
fn particulars(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split_whitespace().map(|word| word.trim_matches(|letter: char| !letter.is_alphanumeric()));
    words.filter(|word| word.contains(|letter: char| letter.is_ascii_digit() || "@/.".contains(letter)))
}

impl Records {
    pub(super) async fn draft_reminder(
        &self,
        desk: &Desk,
        charge: &Record,
        order: &mut Order,
        settings: &Settings,
    ) -> Result<Option<f64>, ApiError> {
        let facts = Facts::of(charge, settings.language);
        if facts.days_late < 0 {
            return Err(ApiError::conflict("vencimento: the charge is not due yet"));
        }
        let company = tenants::name_of(desk.db()).await?;
        let built_in = if settings.language == Tongue::Pt { prompts::REMINDER_PT } else { prompts::REMINDER_EN };
        let plain = facts.fill(settings.template.as_deref().unwrap_or(built_in), &[("company", &company)]);
        let message = match order.argument("message").as_str() {
            Some(own) => own.to_owned(),
            None => {
                let drafted =
                    self.consult(desk, settings, facts.fill(prompts::REMINDER_DRAFT, &[("text", &plain)])).await;
                drafted.filter(|text| !text.trim().is_empty()).unwrap_or_else(|| plain.clone())
            }
        };
        // A statement has shown a payment that may be this one's.
        let doubts = json!({"cobranca_id": charge.id, "status": "open", "tipo__ne": "missing"});
        let doubts = Selection::of(desk.db(), desk.installed("conciliacao_divergencias")?).matching(&doubts)?;
        let may_be_paid = !listing::fetch(desk.db(), doubts, "LIMIT 1").await?.is_empty();
        let confidence = rounded(facts.confidence_in(&message, &plain) * if may_be_paid { 0.5 } else { 1.0 });
        order.derived.extend([("message".to_owned(), message.into()), ("confidence".to_owned(), confidence.into())]);
        Ok(Some(confidence))
    }

    /// Leaves out charges whose reminder already waits for approval, or was sent lately.
    pub(in crate::records) async fn collect_due(&self, desk: &Desk, order: Order) -> Result<Value, ApiError> {
        desk.authorise(&order.entity, "collect")?;
        values::whole(&Fields::new(), order.input, "")?;
        let quiet_since = Timestamp::now().before(days(Settings::of(desk, "cobranca").await?.repeat_days.into()));
        let waiting =
            "SELECT entity_id FROM approvals WHERE tenant_id = $1 AND status = 'pending' AND action = 'collect'";
        let waiting: HashSet<Id> =
            desk.db().query(waiting).all().await?.iter().map(|row| row.get("entity_id")).collect::<Result<_, _>>()?;
        let due = [
            ("status__in", json!("pending,sent,failed")),
            ("vencimento__lte", json!(Timestamp::now().date())),
            ("sort", json!("vencimento")),
        ];
        let mut due = Listing::parse(
            desk,
            desk.entity(&order.entity, Verb::Read)?,
            due.map(|(name, value)| (name.to_owned(), value)),
        )?;
        let (mut drafted, mut refused) = (Vec::new(), Vec::new());
        let has_more = 'pages: loop {
            let page = due.page(desk.db()).await?;
            let is_recent = |charge: &Record| {
                charge.status() == "sent" && charge.updated.is_some_and(|stamp| stamp.at > quiet_since)
            };
            for charge in page.data.iter().filter(|charge| !waiting.contains(&charge.id) && !is_recent(charge)) {
                if drafted.len() == MOST_IN_A_CALL || refused.len() == 10 * MOST_IN_A_CALL {
                    break 'pages true;
                }
                // Another call may have sent its reminder since this page was read.
                let one = Order {
                    version: Some(charge.version),
                    ..Order::new(&order.entity, "collect", Some(charge.id), Map::new())?
                };
                match self.submit_one(desk, one).await {
                    Ok(Outcome::Done(_)) => drafted.push(json!({"id": charge.id, "status": "approved"})),
                    Ok(Outcome::Waiting(approval)) => {
                        drafted.push(json!({"id": charge.id, "status": "pending_approval", "approval_id": approval.id}))
                    }
                    Err(error) if error.is_the_servers_fault() => return Err(error),
                    Err(error) => refused.push(json!({"id": charge.id, "message": error.to_string()})),
                }
            }
            due.after = page.data.last().map(|charge| charge.id);
            if !page.has_more {
                break false;
            }
        };
        Ok(json!({"data": drafted, "errors": refused, "has_more": has_more}))
    }
}

/// `channels` are those that may be used, connected ones first.
pub async fn reminder(
    work: &mut Work<'_>,
    charge: &Record,
    channels: &[Channel],
    connected: &[Channel],
) -> Result<(Channel, Parcel), ApiError> {
    let (configs, flows) =
        (work.select("configs", json!({})).await?, work.select("flows", json!({"type": "cobranca"})).await?);
    let settings = Settings::from_records("cobranca", &configs, &flows)?;
    let address = ["contato", "cliente_ref"]
        .into_iter()
        .map(|name| charge.text(name))
        .find(|text| text.parse::<lettre::Address>().is_ok());
    // A tenant that has only e-mail is told of a missing address, and is not left waiting for a chat.
    let has_any = channels.iter().any(|channel| connected.contains(channel));
    let is_usable = |channel: &&Channel| {
        settings.channel.map_or(!has_any || connected.contains(channel), |chosen| chosen == **channel)
            && (address.is_some() || **channel != Channel::Email)
    };
    let text = charge.text("message").to_owned();
    match (channels.iter().find(is_usable), address) {
        (Some(Channel::Email), Some(to)) => {
            let built_in = if settings.language == Tongue::Pt {
                "Fatura {{fatura_ref}} em aberto"
            } else {
                "Invoice {{fatura_ref}} is due"
            };
            let subject = Facts::of(charge, settings.language)
                .fill(settings.subject.as_ref().map_or(built_in, |own| own.as_str()), &[]);
            Ok((Channel::Email, Parcel::Mail { to: to.to_owned(), subject, text }))
        }
        (Some(&channel), _) => {
            let body = json!({
                "type": "cobrancas.collect", "tenant_id": charge.tenant, "id": charge.id, "text": text,
                "cliente_ref": charge["cliente_ref"], "fatura_ref": charge["fatura_ref"], "contato": charge["contato"],
            });
            Ok((channel, Parcel::Post { path: None, body }))
        }
        (None, None) => Err(invalid("contato", "the charge has no e-mail address to send a reminder to")),
        (None, Some(_)) => Err(ApiError::forbidden("the flow's channel is not granted to the pack finance")),
    }
}
