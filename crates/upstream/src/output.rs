//! Reads what a server process writes.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tollhouse_wire::{LineDecoder, Piece};

use crate::secrets::Secrets;

/// The target of the log's events that are lines from a server. They are for whoever asks for them.
pub const OUTPUT_LOG_TARGET: &str = "tollhouse::output";
const LAST_WORDS: usize = 8;
const LINE_LIMIT: usize = 4096;

/// Logs what is no message, and keeps the last of it.
pub(crate) async fn note_output(
    pipe: impl AsyncRead + Unpin,
    server: &str,
    secrets: &Secrets,
    last_words: &Mutex<VecDeque<String>>,
) {
    read_lines(pipe, LINE_LIMIT, |piece| {
        let Piece::Whole(line) = piece else { return };
        let line = secrets.hide(String::from_utf8_lossy(&line).trim_end());
        tracing::info!(target: OUTPUT_LOG_TARGET, server, "stderr: {line}");
        let mut last_words = last_words.lock();
        if last_words.len() == LAST_WORDS {
            last_words.pop_front();
        }
        last_words.push_back(line);
    })
    .await;
}

pub(crate) async fn read_lines(pipe: impl AsyncRead + Unpin, limit: usize, mut take: impl FnMut(Piece)) {
    let mut reader = BufReader::with_capacity(limit.min(64 * 1024), pipe);
    let mut decoder = LineDecoder::new(limit);
    while let Ok(mut chunk @ [_, ..]) = reader.fill_buf().await {
        let length = chunk.len();
        while let Some(piece) = decoder.decode(&mut chunk) {
            take(piece);
        }
        reader.consume(length);
        // A server that floods its pipe must not keep the thread to itself.
        tokio::task::yield_now().await;
    }
    decoder.finish().map(take);
}
