// The protocol, read from its .proto files, and the check of a signed statement (common.proto).

import { createPublicKey, verify } from "node:crypto";
import tls from "node:tls";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const definitions = loadSync(["airlane/v1/flight_service.proto", "airlane/v1/reservation.proto"], {
  includeDirs: [fileURLToPath(new URL("../../protos", import.meta.url))],
  keepCase: true,
  longs: String,
  enums: String,
  defaults: true,
});
const parse = (name, bytes) => definitions[`airlane.v1.${name}`].deserialize(bytes);

export function connect(profile) {
  const { FlightService } = grpc.loadPackageDefinition(definitions).airlane.v1;
  const pems = [profile.trust.ca_certificate, profile.key, profile.certificate].map((it) => Buffer.from(it));
  const checkServerIdentity = (_, certificate) =>
    profile.trust.revoked_serials?.some((it) => BigInt(`0x${it}`) === BigInt(`0x${certificate.serialNumber}`))
      ? new Error("the node's certificate is revoked")
      : tls.checkServerIdentity(profile.server_name, certificate);
  return new FlightService(profile.address, grpc.credentials.createSsl(...pems, { checkServerIdentity }), {
    "grpc.ssl_target_name_override": profile.server_name,
    "grpc.default_authority": profile.server_name,
    "grpc.enable_http_proxy": 0,
  });
}

function framed(part) {
  const bytes = Buffer.from(part);
  const length = Buffer.alloc(4);
  length.writeUInt32BE(bytes.length);
  return Buffer.concat([length, bytes]);
}

function payloadOf(signed, type, publicKey, trust) {
  if (![type, `city ${type}; upgrade airlane`].includes(signed.type)) throw new Error(`expected a signed ${type}, not a ${signed.type}`);
  if (signed.authority_id !== trust.authority_id) throw new Error(`the ${type} is from another authority`);
  const time = Buffer.alloc(8);
  time.writeBigInt64BE(BigInt(signed.signed_us));
  const parts = ["airlane.signed/1", signed.type, signed.authority_id, signed.key_id, time, signed.payload];
  const key = createPublicKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x: publicKey.toString("base64url") } });
  if (!verify(null, Buffer.concat(parts.map(framed)), key, signed.signature)) {
    throw new Error(`the signature on the ${type} is not valid`);
  }
  return signed.payload;
}

// A flight's Reservation. Throws unless the federation's authority signed it for that flight.
export function verifiedReservation({ id, reservation: signed }, trust) {
  const fromRoot = (type, bytes) => payloadOf(parse("Signed", bytes), type, Buffer.from(trust.root_key, "base64"), trust);
  const key = parse("SigningKey", fromRoot("key", signed.endorsement));
  const [startUs, signedUs, endUs] = [key.validity.start_us, signed.signed_us, key.validity.end_us].map(BigInt);
  if (key.id !== signed.key_id || signedUs < startUs || signedUs > endUs) throw new Error("its key is not endorsed for it");
  const reservation = parse("Reservation", payloadOf(signed, "reservation", key.public_key, trust));
  if (reservation.id !== id) throw new Error("it is another flight's reservation");
  for (const text of trust.disowned_keys ?? []) {
    const { key_id, from_revision } = parse("Disowning", fromRoot("disowning", Buffer.from(text, "base64")));
    if (key_id === key.id && BigInt(reservation.revision) >= BigInt(from_revision)) throw new Error("its key is revoked");
  }
  return reservation;
}
