//! `/mcp`: the caller's tools over streamable HTTP. There are no sessions, so any node serves any call.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation, ListToolsResult,
    PaginatedRequestParams, ServerCapabilities, ServerConfig, Tool, ToolAnnotations,
};
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use rmcp::{ErrorData, RoleServer, ServerHandler};

use super::{Definition, ToolCall, lasting};
use crate::access::Caller;
use crate::error::ApiError;
use crate::gateway::Gateway;
use crate::gateway::routes::Service;
use crate::prompts;
use crate::wire::read_body;

#[derive(Clone)]
struct Server {
    gateway: Arc<Gateway>,
    caller: Caller,
}

pub async fn serve(State(gateway): Service, caller: Caller, request: Request) -> Response {
    // The check of the Host header is for servers that take no key.
    let config = StreamableHttpServerConfig::default()
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .disable_allowed_hosts();
    let server = Server { gateway, caller };
    let service =
        StreamableHttpService::new(move || Ok(server.clone()), Arc::new(NeverSessionManager::default()), config);
    let response = service.handle(request).await.map(Body::new);
    if !response.status().is_client_error() || response.headers().contains_key(header::CONTENT_TYPE) {
        return response;
    }
    // The transport refuses in bare text.
    let (status, cause) = (response.status(), read_body(response.into_body()).await.unwrap_or_default());
    ApiError::new(status, "invalid_request", String::from_utf8_lossy(&cause)).into_response()
}

impl Server {
    async fn call(&self, request: CallToolRequestParams) -> Result<String, ApiError> {
        let arguments = lasting::restore(&self.caller, request.arguments.unwrap_or_default()).await;
        let output = self.gateway.run_tool(&self.caller, ToolCall::new(request.name.into_owned(), arguments)).await?;
        lasting::mask(&self.gateway.pipeline.privacy, &self.caller, output).await
    }
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("portaria", env!("CARGO_PKG_VERSION")))
            .with_instructions(prompts::agent_system())
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let desk = self.gateway.records.desk(self.caller.clone(), true).await;
        let desk = desk.map_err(|error| ErrorData::internal_error(error.to_string(), None))?;
        let tool = |Definition { name, description, parameters, only_reads }| {
            Tool::new(name, description, parameters.as_object().cloned().unwrap_or_default())
                .annotate(ToolAnnotations::new().read_only(only_reads))
        };
        Ok(ListToolsResult::with_all_items(Definition::all(&desk, &desk.tools()).into_iter().map(tool).collect()))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let result = match self.call(request).await {
            // A number that is masked is no longer JSON.
            Ok(text) => serde_json::from_str(&text)
                .map_or_else(|_| CallToolResult::success(vec![ContentBlock::text(text)]), CallToolResult::structured),
            Err(error) => CallToolResult::structured_error(error.body()),
        };
        Ok(result.into())
    }
}
