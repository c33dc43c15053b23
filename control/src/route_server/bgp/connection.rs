//! One TCP connection with a neighbour: the I/O and the timers around `rustbgpd-fsm`.

use std::{
    collections::HashMap,
    future::pending,
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use rustbgpd_fsm::{Action, Event, PeerConfig, Session, SessionState, TimerType};
use rustbgpd_wire::{
    Afi, Capability, DecodeError, MAX_MESSAGE_LEN, Message, NotificationMessage, Safi,
    decode_message, encode_message,
    notification::{self, NotificationCode, cease_subcode, open_subcode},
    peek_message_length,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy, sink},
    net::TcpStream,
    select,
    time::{sleep_until, timeout},
};

use super::{BgpPeer, Direction, Status, update};
use crate::{
    bgp::LimitedLog,
    route_server::{
        NOTIFICATION_TIMEOUT,
        hub::{Hub, Member},
    },
};

const FAMILY: (Afi, Safi) = (Afi::L2Vpn, Safi::Evpn);
/// How long a neighbour is refused after it has exceeded its route limit.
const PENALTY: Duration = Duration::from_secs(30);
const READ_SIZE: usize = 64 << 10;

struct Connection {
    hub: Arc<Hub>,
    neighbor: Arc<BgpPeer>,
    direction: Direction,
    session: Session,
    timers: HashMap<TimerType, Instant>,
    /// The bytes to send. Routes are added only when it is empty, so a slow neighbour gets their
    /// latest state.
    output: BytesMut,
    /// Since when the socket has accepted no byte of `output`.
    stalled_since: Option<Instant>,
    member: Option<Member>,
    warnings: LimitedLog,
    /// Set to the reason once the connection has ended.
    end: Option<String>,
}

pub(super) async fn run(
    hub: Arc<Hub>,
    neighbor: Arc<BgpPeer>,
    mut stream: TcpStream,
    direction: Direction,
) {
    let (mut stopping, mut status) = (hub.stopping.subscribe(), neighbor.status.subscribe());
    let (mut reader, mut writer) = stream.split();
    let (mut this, mut input) =
        (Connection::new(hub, neighbor.clone(), direction), BytesMut::new());
    this.handle(Event::ManualStart);
    this.handle(Event::TcpConnectionConfirmed);
    while this.end.is_none() {
        input.reserve(READ_SIZE);
        let is_confirming = this.session.state() == SessionState::OpenConfirm;
        let is_displaced =
            |status: &Status| status.chosen.is_none_or(|chosen| chosen.0 != direction);
        let send_deadline = this.send_deadline();
        let member = this.member.as_ref().filter(|_| this.output.is_empty());
        select! {
            () = async { _ = stopping.wait_for(|&stopping| stopping).await } => {
                this.handle(Event::ManualStop { reason: None });
            }
            Some(subcode) = neighbor.dismissal() => this.cease(subcode, Bytes::new()),
            () = async { _ = status.wait_for(is_displaced).await }, if is_confirming => {
                this.lose_collision();
            }
            read = reader.read_buf(&mut input) => match read {
                Ok(0) => this.end = Some("it closed the connection".into()),
                Ok(_) => this.read(&mut input),
                Err(error) => this.end = Some(error.to_string()),
            },
            written = writer.write_buf(&mut this.output), if !this.output.is_empty() => {
                this.stalled_since = None;
                this.end = written.err().map(|error| error.to_string());
            }
            Some(()) = async { sleep_until(send_deadline?.into()).await; Some(()) } => {
                let code = NotificationCode::SendHoldTimerExpired;
                this.notify(NotificationMessage::new(code, 0, Bytes::new()));
            }
            Some(changes) = async { Some(member?.changes().await) } => {
                update::write(&changes, &mut this.output);
            }
            event = expiry(&mut this.timers) => this.handle(event),
        }
    }
    let unsent = this.output.split();
    drop(this);
    // Closing with unread input would reset the connection, which might lose our NOTIFICATION.
    let close = async {
        writer.write_all(&unsent).await?;
        writer.shutdown().await?;
        copy(&mut reader, &mut sink()).await
    };
    let _ = timeout(NOTIFICATION_TIMEOUT, close).await;
}

async fn expiry(timers: &mut HashMap<TimerType, Instant>) -> Event {
    let Some((&timer, &due)) = timers.iter().min_by_key(|(_, due)| **due) else {
        return pending().await;
    };
    sleep_until(due.into()).await;
    timers.remove(&timer);
    match timer {
        TimerType::Hold => Event::HoldTimerExpires,
        TimerType::Keepalive => Event::KeepaliveTimerExpires,
        _ => Event::ConnectRetryTimerExpires,
    }
}

impl Connection {
    fn new(hub: Arc<Hub>, neighbor: Arc<BgpPeer>, direction: Direction) -> Self {
        let mut config = PeerConfig::new(hub.config.asn, hub.config.asn, hub.config.router_id);
        config.hold_time = hub.config.hold_seconds;
        // Refuse a hold time of zero: a neighbour that died would keep its routes here for ever.
        config.min_hold_time = (config.hold_time != 0).then_some(3);
        (config.families, config.required_families) = (vec![FAMILY], vec![FAMILY]);
        neighbor.status.send_modify(|status| status.connections += 1);
        Self {
            hub,
            neighbor,
            direction,
            session: Session::new(config),
            timers: HashMap::new(),
            output: BytesMut::new(),
            stalled_since: None,
            member: None,
            warnings: LimitedLog::default(),
            end: None,
        }
    }

    /// Returns when the send hold timer expires (RFC 9687). It runs only while output is waiting.
    fn send_deadline(&mut self) -> Option<Instant> {
        let time = self.hub.config.send_hold_time.filter(|_| !self.output.is_empty())?;
        Some(*self.stalled_since.get_or_insert_with(Instant::now) + time)
    }

    /// Handles each complete message in `input`, and leaves the rest there.
    fn read(&mut self, input: &mut BytesMut) {
        while self.end.is_none() {
            match next_message(input) {
                Ok(Some(message)) => self.receive(message),
                Ok(None) => return,
                Err(error) => self.handle(Event::DecodeError(error)),
            }
        }
    }

    fn receive(&mut self, message: Message) {
        match message {
            Message::Open(open) => {
                self.handle(Event::OpenReceived(open));
                self.check_open();
            }
            Message::Keepalive => self.handle(Event::KeepaliveReceived),
            Message::Notification(sent) => self.end = Some(format!("it sent {}", describe(&sent))),
            Message::Update(update) => {
                self.handle(Event::UpdateReceived);
                let Some(member) = &self.member else { return };
                match update::read(&update, member, &mut self.warnings) {
                    Ok(count) if count > self.route_limit() => self.exceed_limit(),
                    Ok(_) => {}
                    Err(notification) => self.notify(notification),
                }
            }
            // Another family is ignored (RFC 2918 §4).
            Message::RouteRefresh(refresh) if refresh.afi().zip(refresh.safi()) == Some(FAMILY) => {
                self.handle(Event::RouteRefreshReceived { afi: FAMILY.0, safi: FAMILY.1 });
                self.member.iter().for_each(Member::refresh);
            }
            _ => {}
        }
    }

    fn handle(&mut self, event: Event) {
        for action in self.session.handle_event(event) {
            match action {
                Action::SendOpen(mut open) => {
                    // The state machine offers capabilities that this server does not implement.
                    use Capability::{FourOctetAs, MultiProtocol, RouteRefresh};
                    open.capabilities.retain(|capability| {
                        matches!(
                            capability,
                            MultiProtocol { .. } | RouteRefresh | FourOctetAs { .. }
                        )
                    });
                    self.send(&Message::Open(open));
                }
                // Keepalives must not pile up for a neighbour that has stopped reading.
                Action::SendKeepalive if self.member.is_none() || self.output.is_empty() => {
                    self.send(&Message::Keepalive);
                }
                Action::SendNotification(notification) => self.notify(notification),
                Action::StartTimer(timer, seconds) => {
                    self.timers.insert(timer, Instant::now() + Duration::from_secs(seconds.into()));
                }
                Action::StopTimer(timer) => _ = self.timers.remove(&timer),
                Action::SessionEstablished(session) => self.establish(session.peer_router_id),
                _ => {}
            }
        }
    }

    /// Makes the checks that the state machine leaves to us after it has accepted an OPEN.
    fn check_open(&mut self) {
        let Some(session) = self.session.negotiated_shared() else { return };
        // AS paths are passed on unchanged, so every neighbour must use four-octet AS numbers.
        if !session.four_octet_as {
            let wanted = [&[65, 4], &self.hub.config.asn.to_be_bytes()[..]].concat().into();
            let (code, subcode) =
                (NotificationCode::OpenMessage, open_subcode::UNSUPPORTED_CAPABILITY);
            return self.notify(NotificationMessage::new(code, subcode, wanted));
        }
        // In a collision, the connection opened by the side with the higher router ID survives (RFC
        // 4271 §6.8).
        let we_are_higher = self.hub.config.router_id > session.peer_router_id;
        let survives = we_are_higher == (self.direction == Direction::Outbound);
        let rival = self.neighbor.status.borrow().chosen;
        match rival {
            Some((_, state)) if state == SessionState::Established || !survives => {
                self.lose_collision();
            }
            _ => self.choose(),
        }
    }

    fn choose(&self) {
        let chosen = Some((self.direction, self.session.state()));
        self.neighbor.status.send_modify(|status| status.chosen = chosen);
    }

    fn is_chosen(&self) -> bool {
        self.neighbor.status.borrow().chosen.is_some_and(|chosen| chosen.0 == self.direction)
    }

    fn establish(&mut self, router_id: Ipv4Addr) {
        if !self.is_chosen() {
            return self.lose_collision();
        }
        self.choose();
        let (role, address) = (self.neighbor.role(), self.neighbor.config.address);
        tracing::info!(event = "peer", "neighbour {address} is up");
        self.member = Some(self.hub.join(&router_id.to_string(), role, address, router_id));
    }

    fn lose_collision(&mut self) {
        self.cease(cease_subcode::CONNECTION_COLLISION_RESOLUTION, Bytes::new());
    }

    fn route_limit(&self) -> usize {
        self.neighbor.status.borrow().route_limit
    }

    /// Ends the session with "Maximum Number of Prefixes Reached" (RFC 4486 §4).
    fn exceed_limit(&mut self) {
        let limit = (self.route_limit() as u32).to_be_bytes();
        let data = [&crate::bgp::attribute::EVPN[..], &limit].concat();
        self.cease(cease_subcode::MAX_PREFIXES, data.into());
        let until = Some(Instant::now() + PENALTY);
        self.neighbor.status.send_modify(|status| status.refused_until = until);
    }

    fn cease(&mut self, subcode: u8, data: Bytes) {
        self.notify(NotificationMessage::new(NotificationCode::Cease, subcode, data));
    }

    fn notify(&mut self, mut notification: NotificationMessage) {
        // The data may quote an attribute that filled a whole message.
        notification.data.truncate(usize::from(MAX_MESSAGE_LEN) - 21);
        self.end = Some(format!("we sent {}", describe(&notification)));
        self.send(&Message::Notification(notification));
    }

    fn send(&mut self, message: &Message) {
        match encode_message(message) {
            Ok(bytes) => self.output.extend_from_slice(&bytes),
            Err(error) => self.end = Some(format!("cannot write {message}: {error}")),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let is_chosen = self.is_chosen();
        self.neighbor.status.send_modify(|status| {
            status.connections -= 1;
            status.chosen.take_if(|_| is_chosen);
            if self.member.is_some() {
                status.reason = None;
            }
        });
        // A connection that lost a collision is not reported: the neighbour has another.
        let has_rival = self.neighbor.status.borrow().chosen.is_some();
        if let Some(reason) = self.end.take().filter(|_| !has_rival) {
            self.neighbor.report(reason);
        }
    }
}

fn next_message(input: &mut BytesMut) -> Result<Option<Message>, DecodeError> {
    let length = peek_message_length(input, MAX_MESSAGE_LEN)?.map(usize::from);
    let whole = length.filter(|&length| length <= input.len()).map(|length| input.split_to(length));
    whole.map(|bytes| decode_message(&mut bytes.freeze(), MAX_MESSAGE_LEN)).transpose()
}

fn describe(message: &NotificationMessage) -> String {
    let meaning = notification::description(message.code, message.subcode).to_lowercase();
    format!("NOTIFICATION {}/{} ({meaning})", message.code.as_u8(), message.subcode)
}
