//! Serves one client on a pair of byte streams.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tollhouse_auth::{Caller, Unauthenticated};
use tollhouse_wire::{LineDecoder, Piece};

use crate::answer::Reply;
use crate::duplex::Duplex;
use crate::endpoint::Endpoint;
use crate::gateway::Gateway;

pub struct StdioClient {
    gateway: Arc<Gateway>,
    endpoint: Arc<Endpoint>,
    caller: Arc<Caller>,
}

#[derive(Debug, thiserror::Error)]
pub enum StdioError {
    #[error("say which endpoint to serve with `--gateway`: {}", .0.join(", "))]
    WhichEndpoint(Vec<String>),
    #[error("the configuration has no `gateways`, so leave out `--gateway`")]
    NoNamedEndpoints,
    #[error("this endpoint takes tokens; put the client's in the environment variable TOLLHOUSE_TOKEN")]
    TokenMissing,
    #[error("TOLLHOUSE_TOKEN is not one of this endpoint's tokens")]
    TokenUnknown,
}

impl StdioClient {
    /// The client is identified as it would be over HTTP, so that one policy means the same on both.
    pub fn new(
        gateway: &Arc<Gateway>,
        endpoint_name: Option<&str>,
        token: Option<&str>,
    ) -> Result<Self, StdioError> {
        let names: Vec<String> =
            gateway.endpoints.iter().filter_map(|endpoint| endpoint.name.clone()).collect();
        let endpoint = match (endpoint_name, gateway.endpoints.as_slice()) {
            (None, [only]) => only,
            _ if names.is_empty() => return Err(StdioError::NoNamedEndpoints),
            (name, _) => gateway.endpoint(name).ok_or(StdioError::WhichEndpoint(names))?,
        };
        let authorization = token.map(|token| format!("Bearer {token}"));
        let caller = endpoint.authenticator.identify(authorization.as_deref().map(str::as_bytes)).map_err(
            |error| {
                if error == Unauthenticated::Unknown {
                    StdioError::TokenUnknown
                } else {
                    StdioError::TokenMissing
                }
            },
        )?;
        Ok(Self { gateway: gateway.clone(), endpoint: endpoint.clone(), caller })
    }

    /// Returns when the input has ended and every request on it has been answered.
    pub async fn serve(
        self,
        input: impl AsyncRead + Unpin,
        mut output: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let (duplex, mut queued) = Duplex::new(self.gateway.clone(), self.endpoint.clone(), &self.caller);
        let reading = async {
            // Dropped at the end, which closes the queue behind the last answer.
            let duplex = duplex;
            self.read(input, &duplex).await?;
            duplex.drained().await;
            Ok(())
        };
        let writing = async {
            while let Some(frame) = queued.recv().await {
                output.write_all(&frame.to_line()).await?;
                output.flush().await?;
            }
            Ok(())
        };
        tokio::try_join!(reading, writing).map(drop)
    }

    async fn read(&self, input: impl AsyncRead + Unpin, duplex: &Arc<Duplex>) -> io::Result<()> {
        let limits = self.gateway.limits();
        let take = async |piece: Piece| match piece.parse(limits) {
            Ok(message) => duplex.receive(self.caller.clone(), message).await,
            Err(malformed) => duplex.send(Reply::malformed(&malformed).frame).await,
        };
        let mut input = BufReader::with_capacity(64 * 1024, input);
        let mut decoder = LineDecoder::new(limits.size);
        while let mut chunk @ [_, ..] = input.fill_buf().await? {
            let length = chunk.len();
            while let Some(piece) = decoder.decode(&mut chunk) {
                take(piece).await;
            }
            input.consume(length);
        }
        if let Some(piece) = decoder.finish() {
            take(piece).await;
        }
        Ok(())
    }
}
