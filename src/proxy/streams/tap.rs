//! Copies a manifest as it goes to its client.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use super::learn::Lesson;
use crate::proxy::ask::Ask;
use crate::proxy::body::{Content, Piece};
use crate::proxy::error::ProxyError;
use crate::store::Title;

/// The body's end waits until the manifest is learnt, so the player's first segment is known.
pub(in crate::proxy) struct Tap {
    content: Content,
    lesson: Option<Lesson>,
    learning: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    last_piece: Option<Piece>,
}

impl Tap {
    pub(super) fn around(
        content: Content,
        ask: &Arc<Ask>,
        headers: &HeaderMap,
        is_private: bool,
        title: Option<Arc<Title>>,
    ) -> Content {
        let coding = headers.get(CONTENT_ENCODING);
        let coding = coding.map(|coding| coding.as_bytes().to_ascii_lowercase());
        let is_gzip = match coding.as_deref() {
            None | Some(b"identity") => false,
            Some(b"gzip" | b"x-gzip") => true,
            Some(_) => return content,
        };
        if content.remaining().unwrap_or(1) > ask.config().streams.max_manifest_size {
            return content;
        }
        let lesson = Lesson {
            ask: ask.clone(),
            title,
            owner: is_private.then(|| ask.viewer()),
            is_gzip,
            body: Vec::new(),
            reservation: ask.proxy().budget.in_flight.reserve(0),
        };
        Content::Tapped(Box::new(Self {
            content,
            lesson: Some(lesson),
            learning: None,
            last_piece: None,
        }))
    }

    pub fn remaining(&self) -> Option<u64> {
        let waiting = self.last_piece.as_ref().map_or(0, |(bytes, _)| bytes.len());
        Some(self.content.remaining()? + waiting as u64)
    }

    pub fn poll_next(&mut self, context: &mut Context) -> Poll<Result<Option<Piece>, ProxyError>> {
        loop {
            if let Some(learning) = &mut self.learning {
                ready!(learning.as_mut().poll(context));
                self.learning = None;
                return Poll::Ready(Ok(self.last_piece.take()));
            }
            let piece = ready!(self.content.poll_next(context))?;
            if let Some((bytes, _)) = &piece {
                self.lesson.take_if(|lesson| !lesson.append(bytes));
            }
            let has_ended = piece.is_none() || self.content.remaining() == Some(0);
            let Some(lesson) = self.lesson.take_if(|_| has_ended) else {
                return Poll::Ready(Ok(piece));
            };
            self.learning = Some(Box::pin(lesson.learn()));
            self.last_piece = piece;
        }
    }
}
