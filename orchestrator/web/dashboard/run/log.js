// A window onto a log of any size: only a few pieces of it are ever held.

import { request, Unreachable } from "../lib/api.js";
import { useEffect, useRef, useState } from "../vendor/preact.js";

const PIECE = 48 << 10;
const HELD = 4 * PIECE;
const POLL_MS = 400;

const span = (pieces) => pieces.at(-1).next_offset - pieces[0].offset;

function trimmed(pieces, dropsOldest) {
  while (span(pieces) > HELD) pieces.splice(dropsOldest ? 0 : -1, 1);
  return pieces;
}

/** Each move makes the next pieces from those that are held. */
const MOVES = {
  start: async (read) => [await read(`offset=0&limit=${PIECE}`)],
  end: async (read) => [await read(`tail=${PIECE}&limit=${PIECE}`)],
  async earlier(read, pieces) {
    const offset = Math.max(0, pieces[0].offset - PIECE);
    const upTo = (start) => read(`offset=${start}&limit=${pieces[0].offset - start}`);
    if (!pieces[0].offset) return pieces;
    const piece = await upTo(offset); // The server moves its start on to that of a character.
    return trimmed([piece.offset === offset ? piece : await upTo(piece.offset), ...pieces], false);
  },
  async later(read, pieces) {
    const piece = await read(`offset=${pieces.at(-1).next_offset}&limit=${PIECE}`);
    return piece.text ? trimmed([...pieces, piece], true) : pieces;
  },
  async measure(read, pieces) {
    await read("offset=0&limit=1");
    return pieces;
  },
  async follow(read, pieces) {
    const next = pieces.length ? await MOVES.later(read, pieces) : pieces;
    const isBehind = !next.length || next.at(-1).size - next.at(-1).next_offset > 3;
    return isBehind ? MOVES.end(read) : next;
  },
};

export function useLog(path, isGrowing, follows) {
  const [state, setState] = useState({ pieces: [] });
  const held = useRef({ pieces: [], turn: Promise.resolve(), size: 0 }).current;

  async function read(range) {
    const piece = await request("GET", `${path}&${range}`);
    held.size = piece.size;
    return piece;
  }

  function move(name) {
    held.turn = held.turn.then(async () => {
      try {
        const pieces = await MOVES[name](read, held.pieces);
        const change = pieces === held.pieces ? {} : { pieces, move: name };
        setState((old) => ({ ...old, ...change, size: held.size, error: null }));
        held.pieces = pieces;
        return true;
      } catch (error) {
        if (!(error instanceof Unreachable)) setState((old) => ({ ...old, error: error.message }));
        return !(error instanceof Unreachable);
      }
    });
    return held.turn;
  }

  useEffect(() => {
    let timer;
    let isOver = false;
    async function poll() {
      const wasAnswered = await move(follows ? "follow" : "measure");
      if (!isOver && (isGrowing || !wasAnswered)) timer = setTimeout(poll, POLL_MS);
    }
    poll();
    return () => {
      isOver = true;
      clearTimeout(timer);
    };
  }, [isGrowing, follows]);

  return [state, move];
}
