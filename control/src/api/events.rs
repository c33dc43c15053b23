//! `sidestep events`: the log records that have an `event` field, whatever the log level.

use std::{fmt::Debug, sync::LazyLock, time::SystemTime};

use tokio::sync::broadcast;
use tokio_stream::{
    StreamExt,
    wrappers::{BroadcastStream, errors::BroadcastStreamRecvError::Lagged},
};
use tonic::codegen::BoxStream;
use tracing::{Subscriber, field::Field};
use tracing_subscriber::{Layer, filter::filter_fn, layer::Context, registry::LookupSpan};

use crate::proto::management::Event;

/// The queue behind every `events` client. A client that falls further behind than this is told how
/// many events it has missed.
static EVENTS: LazyLock<broadcast::Sender<Event>> = LazyLock::new(|| broadcast::Sender::new(8192));

pub fn event_layer<S: Subscriber + for<'a> LookupSpan<'a>>() -> impl Layer<S> {
    Forward.with_filter(filter_fn(|record| record.fields().field("event").is_some()))
}

struct Forward;

impl<S: Subscriber> Layer<S> for Forward {
    fn on_event(&self, record: &tracing::Event, _: Context<S>) {
        if EVENTS.receiver_count() > 0 {
            let mut event = Event::now();
            record.record(&mut event);
            let _ = EVENTS.send(event);
        }
    }
}

impl Event {
    fn now() -> Self {
        Self {
            time: humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
            ..Self::default()
        }
    }
}

impl tracing::field::Visit for Event {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "event" => self.kind = value.into(),
            "message" => self.message = value.into(),
            name => drop(self.fields.insert(name.into(), value.into())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

pub(super) fn stream() -> BoxStream<Event> {
    let gap = |Lagged(count)| Event {
        kind: "missed".into(),
        message: format!("{count} events were missed"),
        ..Event::now()
    };
    Box::pin(
        BroadcastStream::new(EVENTS.subscribe()).map(move |event| Ok(event.unwrap_or_else(gap))),
    )
}
