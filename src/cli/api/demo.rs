//! `portaria demo`

use anyhow::Result;
use clap::Args;

use super::Server;
use crate::cli::terminal;
use crate::demo;

#[derive(Args)]
#[command(after_help = "The key of the tenant's owner is read from PORTARIA_KEY.")]
pub struct Options {
    #[command(flatten)]
    server: Server,
}

pub async fn run(Options { server }: Options) -> Result<()> {
    let server = server.as_user()?;
    let statement = demo::fill(&server).await?.of_statement();
    let curl = format!("curl -H \"Authorization: Bearer $PORTARIA_KEY\" {}/v1", server.url());
    Ok(terminal::print(&format!(
        r#"The tenant now has invented equipment, charges, bills and documents. Try:

  {curl}/entities/alerts
  {curl}/entities/conciliacoes/reconcile -d '{{"file_id": "{statement}", "conta_ref": "demo"}}'
  {curl}/entities/cobrancas/collect_due -X POST
  {curl}/approvals

Or ask MODEL+agent: "Which vests expire this month, and who holds them?"
"#
    ))?)
}
