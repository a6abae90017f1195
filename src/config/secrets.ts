// Secrets that options name. They are read when they are needed, and anew each time, so that they can be rotated.
import { usageError } from "../core/errors.js";
import { readTextFile } from "./text-file.js";

export interface NamedSecrets {
  tokenFile?: string;
  tokenEnv?: string;
  username?: string;
  passwordFile?: string;
  passwordEnv?: string;
}

/** Reads a secret of one line from a file, or else from a variable. No error shows any of it. */
export function readSecret(
  kind: "token" | "password" | "webhook",
  file: string | undefined,
  variable?: string,
): string {
  const place = file === undefined ? `The variable ${variable}` : `The ${kind} file ${file}`;
  const { text, guessed } =
    file === undefined
      ? { text: process.env[variable as string], guessed: false }
      : readTextFile(file, `the ${kind} file`);
  if (guessed) throw usageError(`${place} is not UTF-8 text. Save it as UTF-8.`);
  // A password may begin or end with a space.
  const secret =
    kind === "token"
      ? text?.trim()
      : text
          ?.split(/\r?\n/)
          .filter((line) => line.trim() !== "")
          .join("\n");
  if (!secret?.trim())
    throw usageError(`${place} is ${text === undefined ? "not set" : "empty"}. Put the ${kind} in it.`);
  if ((kind === "token" ? /[^ -~]/ : /\p{Cc}/u).test(secret)) {
    const fault = secret.includes("\n") ? "several lines" : `a character that is not allowed in a ${kind}`;
    throw usageError(`${place} has ${fault}. It must hold the ${kind} and nothing else.`);
  }
  return secret;
}

/** What is wrong with a combination of keys, if anything. */
export function faultOf({
  tokenFile,
  tokenEnv,
  username,
  passwordFile,
  passwordEnv,
}: NamedSecrets): string | undefined {
  const password = passwordFile ?? passwordEnv;
  if ([tokenFile, tokenEnv, passwordFile, passwordEnv].filter((name) => name !== undefined).length > 1)
    return "Give only one of token-file, token-env, password-file and password-env.";
  if ((username === undefined) !== (password === undefined))
    return "A username and a password-file or password-env go together. Give both.";
  if (username?.includes(":")) return "A username cannot have a colon. Name the password with password-file.";
  // The secret itself may have been written in place of the name.
  if (![tokenEnv, passwordEnv].every((name) => name === undefined || /^[A-Za-z_]\w*$/.test(name)))
    return 'Give the name of a variable, without "$", as in token-env = "THESES_TOKEN".';
  return undefined;
}

/** The function that reads the value of the Authorization header, if a secret is named. */
export function authorizationOf(names: NamedSecrets): (() => string) | undefined {
  const { tokenFile, tokenEnv, username, passwordFile, passwordEnv } = names;
  if ((tokenFile ?? tokenEnv) !== undefined) return () => `Bearer ${readSecret("token", tokenFile, tokenEnv)}`;
  if (username === undefined) return undefined;
  return () =>
    `Basic ${Buffer.from(`${username}:${readSecret("password", passwordFile, passwordEnv)}`).toString("base64")}`;
}
