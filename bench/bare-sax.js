// The yardstick for reading XML: sax in strict mode over a file, without namespaces, counting elements and no more.
import { createReadStream } from "node:fs";
import sax from "sax";

const parser = sax.parser(true);
let elements = 0;
parser.onopentag = () => elements++;
parser.onerror = (error) => {
  throw error;
};
for await (const text of createReadStream(process.argv[2], "utf8")) parser.write(text);
parser.close();
console.log(elements);
