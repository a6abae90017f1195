// node bare-undici.js ORIGIN PATH COUNT CONNECTIONS
// Asks for one path again and again, and drops the answers: the least time that a client built on undici can take.
import { Pool } from "undici";

const [origin, path, count, connections] = process.argv.slice(2);
const pool = new Pool(origin, { connections: Number(connections) });
let left = Number(count);

function request() {
  return new Promise((resolve, reject) => {
    pool.dispatch(
      { path, method: "GET", blocking: false },
      {
        onRequestStart() {},
        onResponseStart: (_, status) => status === 200 || reject(new Error(`HTTP ${status}`)),
        onResponseEnd: resolve,
        onResponseError: (_, error) => reject(error),
      },
    );
  });
}

async function connection() {
  while (left-- > 0) await request();
}

await Promise.all(Array.from({ length: Number(connections) }, connection));
await pool.close();
