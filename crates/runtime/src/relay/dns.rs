//! Answers the server's questions about names. No question leaves as it was asked.

use std::io;
use std::sync::Arc;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord, TYPE};
use tokio::net::UdpSocket;

use super::Relay;
use crate::egress::channel::{Answer, Request};

const LIFETIME_SECONDS: u32 = 5;

pub(super) async fn serve(socket: Arc<UdpSocket>, relay: Arc<Relay>) -> io::Result<()> {
    let mut buffer = [0; 1500];
    loop {
        let (length, asker) = socket.recv_from(&mut buffer).await?;
        let (socket, relay, query) = (socket.clone(), relay.clone(), buffer[..length].to_vec());
        tokio::spawn(async move { socket.send_to(&answer(&query, &relay).await?, asker).await.ok() });
    }
}

async fn answer(query: &[u8], relay: &Relay) -> Option<Vec<u8>> {
    let query = Packet::parse(query).ok().filter(|query| !query.has_flags(PacketFlag::RESPONSE))?;
    let question = query.questions.first()?;
    let mut reply = Packet::new_reply(query.id());
    reply.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
    reply.questions.push(question.clone());
    if question.qtype == QTYPE::TYPE(TYPE::A) {
        let name = question.qname.to_string();
        if let (Answer::Ports(ports), _) = relay.gate.ask(&Request::Resolve(name.clone())).await.ok()? {
            let address = RData::A(relay.open(&name, &ports, false).into());
            reply.answers.push(ResourceRecord::new(
                question.qname.clone(),
                CLASS::IN,
                LIFETIME_SECONDS,
                address,
            ));
        } else {
            *reply.rcode_mut() = RCODE::NameError;
        }
    }
    reply.build_bytes_vec().ok()
}
