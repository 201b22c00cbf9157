import { call } from "./api.js";
import { h, put, sentence } from "./dom.js";

function howToAddAUser() {
  return h(
    "div",
    { class: "notice", id: "no-users" },
    h("strong", {}, "No user has been set up, so nobody can log in."),
    h("p", {}, "On the gateway's machine, in the folder of the site file, run:"),
    h("pre", {}, "relaygate user add NAME --role admin"),
    h("p", {}, "Then log in here. No restart is needed."),
  );
}

/** Resolves with the login once there is one. */
export function askForLogin(hasUsers, earlierError) {
  const name = h("input", {
    id: "name",
    autocomplete: "username",
    autocapitalize: "none",
    maxlength: 64,
    required: true,
  });
  const password = h("input", {
    id: "password",
    type: "password",
    autocomplete: "current-password",
    maxlength: 256,
    required: true,
  });
  const button = h("button", { class: "primary" }, "Log in");
  const failure = h("p", { class: "notice bad", role: "alert", hidden: true });
  const form = h(
    "form",
    { class: "card login" },
    h("h1", {}, h("img", { src: "open/icon.svg", alt: "" }), "relaygate"),
    !hasUsers && howToAddAUser(),
    h("label", {}, "Name", name),
    h("label", {}, "Password", password),
    failure,
    button,
  );

  function show(error) {
    failure.hidden = false;
    put(failure, [error.message, error.fix].filter(Boolean).map(sentence).join(" "));
  }

  put(document.body, h("main", { class: "centred" }, form));
  if (earlierError) show(earlierError);
  name.focus();
  return new Promise((resolve) => {
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      button.disabled = true;
      try {
        resolve(await call("POST", "api/login", { name: name.value, password: password.value }));
      } catch (error) {
        show(error);
        password.select();
        button.disabled = false;
      }
    });
  });
}
