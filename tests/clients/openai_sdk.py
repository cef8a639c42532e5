"""The official OpenAI package against a running Portaria: openai_sdk.py BASE_URL KEY"""

import sys

import openai
from checks import raises

base_url, key = sys.argv[1:]
client = openai.OpenAI(base_url=base_url, api_key=key)
question = [{"role": "user", "content": "I am 529.982.247-25. Who holds the travel insurance?"}]


def check(text, citations):
    assert "111.444.777-35" in text and "[1]" in text, text
    assert (citations[0]["title"], citations[0]["page"]) == ("travel-policy.pdf", 3), citations


assert {"extractive", "gpt-4o", "gpt-4o+rag"} <= {model.id for model in client.models.list()}

for model in ["gpt-4o+rag", "extractive"]:
    chunks = list(client.chat.completions.create(model=model, messages=question, stream=True))
    assert len(chunks) > 3 and chunks[-1].choices[0].finish_reason == "stop"
    check("".join(chunk.choices[0].delta.content or "" for chunk in chunks), chunks[0].portaria["citations"])

    plain = client.chat.completions.create(model=model, messages=question)
    with client.chat.completions.stream(model=model, messages=question) as stream:
        gathered = stream.get_final_completion()
    for completion in [plain, gathered]:
        check(completion.choices[0].message.content, completion.portaria["citations"])

talk = client.conversations.create(metadata={"topic": "travel"})
client.responses.create(model="extractive", conversation=talk.id, input=question[0]["content"])
client.chat.completions.create(model="extractive", messages=question, extra_body={"conversation": talk.id})
assert client.conversations.update(talk.id, metadata={"topic": "cars"}).metadata == {"topic": "cars"}
assert client.conversations.retrieve(talk.id).title.startswith("I am 529")
assert client.conversations.delete(talk.id).deleted

cut = client.chat.completions.create(model="gpt-4o", messages=question, stream=True)
assert raises(openai.APIError, lambda: list(cut)).code == "provider_interrupted"
unknown = raises(openai.NotFoundError, lambda: client.chat.completions.create(model="nope", messages=question))
assert unknown.code == "model_not_found"
raises(openai.AuthenticationError, lambda: client.with_options(api_key="wrong").models.list())
