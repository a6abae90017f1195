import { beforeEach } from "vitest";
import { QUICK_TESTS_A_FILE } from "./quick.js";

let begun = 0;
beforeEach(({ skip }) => skip(++begun > QUICK_TESTS_A_FILE));
